"""Suites and cases, their samples, and the stored solutions.

`cases.py` defines a case, `formulas.py` runs its problem's code, and `source.py` is the interface
through which a job gets its data.
"""
