"""Bayesian inverse problems: the posterior of y, given noisy values of u.

Sampling has two phases. `tempering` carries particles from the prior to the posterior by
sequential Monte Carlo, and `modes` sorts them into separate modes on the way. `chains` then runs
Markov chains from those particles until the chains agree. Both phases take the steps of `moves`,
whose `proposals` are built on a `mixture` with one component for each mode.
"""

# Raise this when a change to the sampler changes its cost. Suites then measure their costs again.
SAMPLER_REVISION = 2
