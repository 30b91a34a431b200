"""From kappa to u: our multigrid solver, and the FEniCS back end."""
