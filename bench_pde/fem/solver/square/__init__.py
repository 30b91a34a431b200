"""The compiled kernels that solve on the unit square.

`layout.py` lists what is stored, `hierarchy.py` explains the coarse levels, and `cycle.py` the
passes. `projection.py` holds the sweeps that only an obstacle needs.
"""
