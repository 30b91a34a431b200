"""P1 finite elements on the unit square and the unit cube: grids, norms, operators and solvers.

A grid with n cells along each side has n+1 nodes along each axis. A field is an array of nodal
values, with a[i, j] at the point (i/n, j/n), or a[i, j, k] at (i/n, j/n, k/n). `mesh.py` says how
the cells are cut into triangles or tetrahedra.

Start with `grid.py`, whose class `Grid` knows the shapes, levels and norms of one grid. `pde.py`
is the interface through which the rest of the package solves an equation.
"""
