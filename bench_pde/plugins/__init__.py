"""Adapters and problems as code: loading it, keeping it apart, and knowing what it read."""
