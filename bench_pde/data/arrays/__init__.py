"""Reads arrays from memory, and from files in all supported formats."""
