"""Expands a request into its jobs, and estimates what they will cost."""
