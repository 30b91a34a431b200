"""The solvers, which compute u from kappa: our multigrid solver, and the FEniCS back end.

`one.py` checks the arguments of a solve, and `many.py` solves a batch. `multigrid.py` scales the
equation and stores it in a `Workspace`. `iteration.py` then runs conjugate gradients in float64
around a multigrid cycle in float32, because the time of a solve follows its memory traffic. The
first cycle is full multigrid, and later cycles repeat the cheap coarse levels. The levels go down
to a single line of unknowns, so any number of cells works.

All of that is the same in two and in three dimensions. Only the compiled kernels behind a
`Workspace` differ. They are in `square/` and `cube/`, and `lattices.py` explains their storage.

Three more methods exist on the square only. `obstacle.py` solves above an obstacle, `direct.py`
solves batches of small grids, and `algebraic.py` is the fallback if the cycle does not converge.

The tolerance bounds the residual that the iteration carries along. At a high contrast, rounding u
to float64 alone leaves a larger residual than that, although the error of u is small.
"""
