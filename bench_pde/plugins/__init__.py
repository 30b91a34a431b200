"""Adapters and problems as code: loading it, keeping it apart, and keeping a copy."""
