"""Polynomial regression from the problem's parameters to the coefficients of u in a fixed basis.

The basis consists of the principal components (POD modes) of u in the H1 norm, and the polynomials
are Legendre or Hermite polynomials. Orthogonal least squares adds terms in rounds, and chooses them
from products of the terms that have mattered so far. The validation error decides when to stop.
"""

import math
from collections import Counter
from collections.abc import Callable

import numpy as np
from numpy.polynomial import hermite_e, legendre
from pydantic import PositiveInt
from scipy.linalg import solve_triangular

from bench_pde import Baseline, Field, PodBasis, Samples

# A term lists its variables, sorted, each as often as its degree: (0, 0, 3) is P2(y0) P1(y3).
Term = tuple[int, ...]

CANDIDATES = 3000
GROWTH = 0.1
PATIENCE = 6


def evaluate(terms: Field, y: Field, distribution: str) -> Field:
    """Orthonormal polynomials at y: (samples, terms). `terms` comes from `encode`."""
    top = int(terms[..., 1].max())
    table: Field
    if distribution == "normal":
        factorials = [float(math.factorial(degree)) for degree in range(top + 1)]
        table = hermite_e.hermevander(y, top) / np.sqrt(factorials)
    else:
        table = legendre.legvander(y, top) * np.sqrt(2 * np.arange(top + 1) + 1)
    by_sample = np.ascontiguousarray(np.moveaxis(table, 0, -1))
    values = np.ones((len(terms), len(y)))
    for variables, degrees in terms.transpose(1, 2, 0):
        values *= by_sample[variables, degrees]
    return values.T


def encode(terms: list[Term]) -> Field:
    """(terms, factors, 2): each factor's variable and degree, padded with degree 0."""
    factors = [list(Counter(term).items()) for term in terms]
    width = max(1, *map(len, factors))
    return np.array([row + [(0, 0)] * (width - len(row)) for row in factors])


def candidates(terms: list[Term], sizes: Field, p: int) -> list[Term]:
    """All linear terms, then the products of a term and a variable that promise the most."""
    known = set(terms)
    linear = np.zeros(p)
    for term, size in zip(terms, sizes, strict=True):
        if len(term) == 1:
            linear[term[0]] = size
    found: dict[Term, None] = {(k,): None for k in range(p) if (k,) not in known}
    promise = np.outer(sizes[1:], linear).ravel()
    for index in np.argsort(-promise, kind="stable")[: 8 * CANDIDATES]:
        term = tuple(sorted((*terms[1 + index // p], int(index % p))))
        if len(found) >= CANDIDATES + p or not promise[index]:
            break
        if term not in known:
            found[term] = None
    return list(found)


class PolynomialChaos(Baseline):
    revision = 1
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
        return evaluate(encode(terms), y, self.task.case.distribution)

    def fit(self, train: Samples, validation: Samples) -> None:
        """Orthogonal least squares: add the terms that remove most of the residual, and refit."""
        pod = PodBasis.fit(train.u[: self.options.snapshots], self.options.modes)
        self.mean, self.modes = pod.mean, pod.modes
        targets, held_out = pod.project(train.u), pod.project(validation.u)
        limit = min(self.options.max_terms, max(len(train) // 2, 1))
        terms: list[Term] = [()]
        best, stale = np.inf, 0
        while True:
            q, r = np.linalg.qr(self.design(terms, train.y))
            weights = solve_triangular(r, q.T @ targets)
            error = float(np.linalg.norm(self.design(terms, validation.y) @ weights - held_out))
            stale += 1
            if error < best:
                best, stale, self.terms, self.weights = error, 0, encode(terms), weights
            offered = candidates(terms, np.linalg.norm(weights, axis=1), self.task.case.p)
            if len(terms) >= limit or stale >= PATIENCE or not offered:
                return
            self.task.report_progress(len(terms) / limit)
            columns = self.design(offered, train.y)
            unexplained = np.square(columns).sum(0) - np.square(q.T @ columns).sum(0)
            gains = np.square(columns.T @ (targets - q @ (q.T @ targets))).sum(1)
            gains /= np.maximum(unexplained, 1e-8 * len(train))
            count = min(max(4, int(GROWTH * len(terms))), limit - len(terms))
            terms += [offered[index] for index in np.argsort(-gains, kind="stable")[:count]]

    def coefficients(self, y: Field) -> Field:
        return np.asarray(evaluate(self.terms, y, self.task.case.distribution) @ self.weights)

    def predict(self, y: Field, kappa: Field) -> Field:
        return PodBasis(self.mean, self.modes).expand(self.coefficients(y))

    def linear_outputs(self, observe: Callable[[Field], Field]) -> Callable[[Field], Field]:
        basis = PodBasis(self.mean, self.modes).observed(observe)
        return lambda y: basis.expand(self.coefficients(y))
