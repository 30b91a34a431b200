"""Suites, their entries and their splits."""
