"""Clocks, memory, cores, GPUs and fresh processes."""
