"""Checks a user's files and a device before a run, and verifies records after a run."""
