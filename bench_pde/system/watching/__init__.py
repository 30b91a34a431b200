"""Knowing which of a user's files a piece of code has read. Others see only its footprint."""
