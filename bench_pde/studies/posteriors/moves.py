"""The two ways to move states on the solver's posterior: with the solver alone, or with a model.

With a model, a state takes many steps on the model's posterior, and one solve then accepts or
rejects them all. This is delayed acceptance (Christen and Fox, 2005). It leaves the solver's
posterior invariant, whatever the model is.
"""

import math

import numpy as np

from bench_pde.fem.grid import Field
from bench_pde.studies.posteriors.evaluator import Evaluator, States
from bench_pde.studies.posteriors.likelihood import MODEL, SOLVER
from bench_pde.studies.posteriors.proposals import Proposals
from bench_pde.study_tools.approximations import ModelFailed

# Every eighth step uses the solver alone, to reach places that the model wrongly rules out.
SOLVER_STEP_EVERY = 8
# A model is abandoned if it underrates the log-density of a likely state by more than this.
LARGEST_UNDERRATING = 6
# A model is also abandoned if the solver accepts less than this share of its proposals.
LEAST_ACCEPTANCE = 0.1
LONGEST_SUBCHAIN = 2000
# A chain forgets its start after about DIFFUSION * variance / (mean squared step) steps.
DIFFUSION = 10


class PoorModel(Exception):
    """Raised when a model is so far from the solver that corrections cannot make up for it."""


class SolverMoves:
    """Markov steps that evaluate every proposal with the solver."""

    def __init__(
        self, evaluator: Evaluator, random: np.random.Generator, *, with_gradient: bool = False
    ) -> None:
        self.evaluator, self.random, self._with_gradient = evaluator, random, with_gradient
        # `takes_paths` says whether one step is a whole path of smaller steps.
        self.takes_paths = with_gradient
        self.proposals = Proposals(evaluator.likelihood.case.p, random)

    def solved(self, z: Field) -> States:
        """Evaluate the rows of `z` with the solver."""
        return self.evaluator(SOLVER, z, with_gradient=self._with_gradient)

    def step(self, states: States, beta: float) -> States:
        """Move each state by one step, with the likelihood raised to the power `beta`."""
        return self.proposals.step(states, self.solved, beta)

    def adapt(self, states: States, variances: Field | None = None) -> None:
        """Prepare for more steps from `states`. The solver alone needs no preparation."""


def _cheapest_subchain(memory: float, cost: float, acceptance: float) -> int:
    """Return the number of model steps per solve that makes an effective sample cheapest.

    The model's chain forgets its start after `memory` steps, each of which costs `cost` solves. The
    solver accepts the share `acceptance` of the subchains.
    """
    lengths = np.arange(1, LONGEST_SUBCHAIN + 1)
    renewed = acceptance * -np.expm1(-2 * lengths / memory)
    return int(lengths[((1 + cost * lengths) * (2 - renewed) / renewed).argmin()])


class CorrectedMoves(SolverMoves):
    """Markov steps that a model proposes, and that the solver accepts or rejects.

    The model's outputs are shifted by its mean error. The methods may raise PoorModel.
    """

    def __init__(self, evaluator: Evaluator, random: np.random.Generator) -> None:
        super().__init__(evaluator, random)
        self.takes_paths = True
        self._shift: Field = np.zeros(1)
        self._length = _cheapest_subchain(DIFFUSION, evaluator.costs[MODEL], acceptance=1)
        self._step_count = 0
        # These lists hold the acceptance rate and the mean squared moves of each step since the
        # last adaptation.
        self._acceptances: list[float] = []
        self._squared_moves: list[Field] = []

    def _modelled(self, z: Field) -> States:
        """Evaluate the rows of `z` with the shifted model, or raise PoorModel if the
        model fails.
        """
        try:
            states = self.evaluator(MODEL, z)
        except ModelFailed as failure:
            raise PoorModel(str(failure)) from None
        if not np.abs(states.residuals).max() < 1e100:
            raise PoorModel("it gives values that are not finite")
        return States(z, states.residuals + self._shift, states.gradient)

    def step(self, states: States, beta: float) -> States:
        self._step_count += 1
        if self._step_count % SOLVER_STEP_EVERY == 0:
            return super().step(states, beta)
        end = self._modelled(states.z)
        underrating = beta * (end.misfit - states.misfit)
        unlikeliness = beta * (states.misfit - states.misfit.min())
        if (underrating - unlikeliness).max() - np.median(underrating) > LARGEST_UNDERRATING:
            raise PoorModel("its errors are too large against this noise")
        squared_moves = np.zeros(states.z.shape[1])
        for _ in range(self._length):
            start, end = end, self.proposals.step(end, self._modelled, beta)
            squared_moves += np.square(end.z - start.z).mean(0) / self._length
        new = self.solved(end.z)
        chances = np.exp(np.minimum(beta * (end.misfit - new.misfit) - underrating, 0))
        self._acceptances.append(chances.mean())
        self._squared_moves.append(squared_moves)
        return states.replaced(self.random.random(len(states)) < chances, new)

    def adapt(self, states: States, variances: Field | None = None) -> None:
        """Shift the model by its mean error at `states`, or raise PoorModel if it is too poor.

        If the posterior's `variances` are given, also make the subchains long enough to cross the
        posterior.
        """
        self._shift = self._shift + (states.residuals - self._modelled(states.z).residuals).mean(0)
        if not self._acceptances:
            return
        acceptance = float(np.mean(self._acceptances))
        if acceptance < LEAST_ACCEPTANCE:
            raise PoorModel(f"the solver accepts only {acceptance:.0%} of its proposals")
        if variances is not None:
            memory = DIFFUSION * (variances / (np.mean(self._squared_moves, 0) + 1e-100)).max()
            best = _cheapest_subchain(max(memory, 1), self.evaluator.costs[MODEL], acceptance)
            # Where a model is inaccurate, long subchains are rejected time after time.
            self._length = min(math.ceil(best * acceptance**2), 4 * self._length)
        self._acceptances.clear()
        self._squared_moves.clear()
