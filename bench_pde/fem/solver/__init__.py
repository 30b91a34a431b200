"""From kappa to u: our multigrid solver, and the FEniCS back end.

`one.py` chooses the method. `multigrid.py` runs conjugate gradients in float64 around a cycle in
float32, since time goes with memory traffic. Its first cycle is full multigrid, and later ones
repeat the cheap coarse levels, which saves two or three iterations. `hierarchy.py` makes the coarse
operators, down to one unknown, so any cell count works. Memory is in proportion to the nodes.

The tolerance bounds the residual that the iteration carries along. At a high contrast, rounding u
to float64 alone leaves a larger one, and the error stays small all the same.
"""
