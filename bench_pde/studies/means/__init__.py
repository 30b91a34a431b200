"""Estimates the expectation of a quantity by Monte Carlo methods."""
