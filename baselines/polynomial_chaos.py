"""Polynomial regression from the problem's parameters to the coefficients of u in a fixed basis.

The basis consists of the principal components (POD modes) of u in the H1 norm, and the polynomials
are Legendre or Hermite polynomials. The terms are chosen greedily, by orthogonal least squares. In
each round, the candidates are products of the most important terms so far.
The validation error decides when to stop.
"""

import math
from collections import Counter
from collections.abc import Callable

import numpy as np
from numpy.polynomial import hermite_e, legendre
from pydantic import PositiveInt
from scipy.linalg import solve_triangular

from bench_pde import Baseline, Field, PodBasis, Samples

# A term is a sorted tuple that lists each variable as often as its degree. For example, (0, 0, 3)
# is P2(y0) P1(y3).
Term = tuple[int, ...]

# Each round considers about this number of new terms.
CANDIDATES = 3000
# Each round adds this fraction of the current number of terms.
GROWTH = 0.1
# Fitting stops after this number of rounds without a lower validation error.
PATIENCE = 6


def evaluate(terms: Field, y: Field, distribution: str) -> Field:
    """Evaluate orthonormal polynomials at each y, and return an array of (samples, terms).

    `terms` is the array that `encode` returns.
    """
    max_degree = int(terms[..., 1].max())
    table: Field
    if distribution == "normal":
        factorials = [float(math.factorial(degree)) for degree in range(max_degree + 1)]
        table = hermite_e.hermevander(y, max_degree) / np.sqrt(factorials)
    else:
        table = legendre.legvander(y, max_degree) * np.sqrt(2 * np.arange(max_degree + 1) + 1)
    by_sample = np.ascontiguousarray(np.moveaxis(table, 0, -1))
    values = np.ones((len(terms), len(y)))
    for variables, degrees in terms.transpose(1, 2, 0):
        values *= by_sample[variables, degrees]
    return values.T


def encode(terms: list[Term]) -> Field:
    """Return the variable and the degree of each factor, as an array of (terms, factors, 2).

    A term with fewer factors is padded with factors of degree 0.
    """
    factors = [list(Counter(term).items()) for term in terms]
    width = max(1, *map(len, factors))
    return np.array([row + [(0, 0)] * (width - len(row)) for row in factors])


def candidates(terms: list[Term], sizes: Field, p: int) -> list[Term]:
    """Return the terms to consider next, given the current terms and the sizes of their weights.

    All missing linear terms come first. They are followed by the products of a current term and a
    variable, in descending order of the product of their sizes.
    """
    known = set(terms)
    linear = np.zeros(p)
    for term, size in zip(terms, sizes, strict=True):
        if len(term) == 1:
            linear[term[0]] = size
    proposed: dict[Term, None] = {(k,): None for k in range(p) if (k,) not in known}
    promise = np.outer(sizes[1:], linear).ravel()
    for index in np.argsort(-promise, kind="stable")[: 8 * CANDIDATES]:
        term = tuple(sorted((*terms[1 + index // p], int(index % p))))
        if len(proposed) >= CANDIDATES + p or not promise[index]:
            break
        if term not in known:
            proposed[term] = None
    return list(proposed)


class PolynomialChaos(Baseline):
    revision = 1
    dimensions = (2, 3)
    inputs = ("y",)
    stochastic = False

    class Options(Baseline.Options):
        modes: PositiveInt = 128
        """The number of POD modes in the basis of u."""
        snapshots: PositiveInt = 1024
        """The number of training samples from which the basis is computed."""
        max_terms: PositiveInt = 1000
        """The largest number of polynomial terms."""

    def design(self, terms: list[Term], y: Field) -> Field:
        """Return the design matrix, which holds the value of each term at each y."""
        return evaluate(encode(terms), y, self.task.case.distribution)

    def fit(self, train: Samples, validation: Samples) -> None:
        """Choose terms by orthogonal least squares.

        Each round adds the terms that remove most of the residual, and fits all weights again.
        """
        snapshots, dimension = self.options.snapshots, self.task.dimension
        pod = PodBasis.fit(train.u[:snapshots], self.options.modes, dimension=dimension)
        self.mean, self.modes = pod.mean, pod.modes
        targets, held_out = pod.project(train.u), pod.project(validation.u)
        limit = min(self.options.max_terms, max(len(train) // 2, 1))
        terms: list[Term] = [()]
        best_error, rounds_without_gain = np.inf, 0
        while True:
            q, r = np.linalg.qr(self.design(terms, train.y))
            weights = solve_triangular(r, q.T @ targets)
            error = float(np.linalg.norm(self.design(terms, validation.y) @ weights - held_out))
            rounds_without_gain += 1
            if error < best_error:
                best_error, rounds_without_gain, self.terms, self.weights = (
                    error,
                    0,
                    encode(terms),
                    weights,
                )
            offered = candidates(terms, np.linalg.norm(weights, axis=1), self.task.case.p)
            if len(terms) >= limit or rounds_without_gain >= PATIENCE or not offered:
                return
            self.task.report_progress(len(terms) / limit)
            columns = self.design(offered, train.y)
            unexplained = np.square(columns).sum(0) - np.square(q.T @ columns).sum(0)
            gains = np.square(columns.T @ (targets - q @ (q.T @ targets))).sum(1)
            gains /= np.maximum(unexplained, 1e-8 * len(train))
            count = min(max(4, int(GROWTH * len(terms))), limit - len(terms))
            terms += [offered[index] for index in np.argsort(-gains, kind="stable")[:count]]

    def coefficients(self, y: Field) -> Field:
        """Predict the POD coefficients of u for each y."""
        return np.asarray(evaluate(self.terms, y, self.task.case.distribution) @ self.weights)

    def predict(self, y: Field, kappa: Field) -> Field:
        return PodBasis(self.mean, self.modes).expand(self.coefficients(y))

    def linear_outputs(self, observe: Callable[[Field], Field]) -> Callable[[Field], Field]:
        basis = PodBasis(self.mean, self.modes).observed(observe)
        return lambda y: basis.expand(self.coefficients(y))
