"""Handles processes, devices, clocks, files, and the loading of users' code."""
