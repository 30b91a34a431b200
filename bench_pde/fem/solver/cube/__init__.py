"""The compiled kernels that solve on the unit cube. They are imported by the first such solve.

`layout.py` explains the storage, `hierarchy.py` the coarse levels, and `cycle.py` the passes.
"""
