"""From kappa to u: our multigrid solver with its compiled kernels, and the FEniCS back end."""
