"""Trying a user's files and a device before a run, and verifying records after it."""
