"""The expectation of a quantity, by Monte Carlo methods. No job imports this."""
