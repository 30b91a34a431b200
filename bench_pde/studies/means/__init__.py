"""The expectation of a quantity, by Monte Carlo methods."""
