"""Processes, devices, clocks, files, and users' code."""
