"""P1 finite elements on the unit square: grids, norms, the operator and the equation.

A grid of n x n cells is an array of (n+1) x (n+1) nodal values with a[i, j] at (i/n, j/n).
Every cell is cut along the diagonal from (i, j) to (i+1, j+1).
"""
