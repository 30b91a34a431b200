"""Suites, their entries and their sources of data."""
