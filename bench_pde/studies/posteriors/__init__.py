"""Inverse problems: the posterior of y, given noisy values of u at some points."""
