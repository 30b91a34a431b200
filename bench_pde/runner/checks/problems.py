"""Trying a problem against its contract, on grids so small that `run` can afford it too."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bench_pde.arguments import finite
from bench_pde.data.cases import Case, ignored_members
from bench_pde.errors import misspelt_members
from bench_pde.fem.grid import Field
from bench_pde.fem.solver.multigrid import solve
from bench_pde.runner.checks.findings import Finding, attempt, require_close

SAMPLES = 6


def check_case(case: Case) -> list[Finding]:
    def kappa(index: int, cells: int = 20) -> Field:
        return case.coefficient(case.sample("train", index), cells)

    def solution(index: int) -> Field:
        return solve(kappa(index), **case.posed(20))

    def quantities() -> None:
        for name, quantity in case.equation.quantities.items():
            finite(quantity(solution(0), kappa(0)), f"the quantity {name}")

    def nested() -> None:
        advice = "kappa must be a function of y and x alone, with node i at x = i / cells."
        coarse, fine = kappa(0), kappa(0, 80)[::4, ::4]
        # A few nodes may lie on a jump, where rounding decides.
        if np.mean(~np.isclose(coarse, fine)) > 0.02:
            require_close(coarse, fine, 0, advice)

    def affine() -> None:
        middle = (case.sample("train", 0) + case.sample("train", 1)) / 2
        mean = (kappa(0) + kappa(1)) / 2
        require_close(case.coefficient(middle, 20), mean, 1e-10, "Set affine = False.")

    tests: dict[str, Callable[[], object]] = {
        "gives positive fields that solve": lambda: [solution(i) for i in range(SAMPLES)],
        "gives the same field twice": lambda: require_close(
            kappa(0), kappa(0), 0, "All randomness must come from y."
        ),
        "gives the same field on a finer grid": nested,
        "has its source on a finer grid": lambda: case.posed(80),
        "has finite quantities": quantities,
        **({"is affine in y": affine} if case.affine else {}),
    }
    findings = [attempt(name, test, case.plugin.path) for name, test in tests.items()]
    findings = findings[:1] if findings[0].problem else findings
    misspelt = misspelt_members(type(case.definition), ["equation"]) + ignored_members(case)
    findings += [Finding("has no misspelt member", one, is_warning=True) for one in misspelt]
    return [replace(finding, check=f"{case.name} {finding.check}") for finding in findings]


def failed_checks(case: Case) -> tuple[str, ...]:
    """What stands against a user's problem. Its rows are made all the same, and repeat this."""
    findings = () if case.plugin.is_builtin or case.is_imported else check_case(case)
    return tuple(f"the check '{one.check}' fails: {one.problem}" for one in findings if one.problem)
