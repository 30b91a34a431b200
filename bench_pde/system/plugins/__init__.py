"""Adapters and problems as code: naming it, loading it, and keeping a copy."""
