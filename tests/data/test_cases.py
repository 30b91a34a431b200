import hashlib
import re
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats

from bench_pde import UsageError, get_case
from bench_pde.data.sampling import SPLITS, _log
from bench_pde.data.suites import load_suite
from support import nodes


def test_no_y_repeats_within_or_across_splits():
    case = get_case("uniform-1")
    drawn = [case.sample(split, index)[0] for split in SPLITS for index in range(3000)]
    assert len(set(drawn)) == len(drawn)


@pytest.mark.parametrize(
    ("name", "law"), [("uniform-50", stats.uniform(-1, 2)), ("lognormal-51", stats.norm())]
)
def test_parameters_are_independent_and_follow_their_law(name, law):
    case = get_case(name)
    y = np.array([case.sample("train", index) for index in range(2000)])
    assert stats.kstest(y.ravel(), law.cdf).pvalue > 0.01
    assert np.abs(np.corrcoef(y.T) - np.eye(case.p)).max() < 0.11


@given(st.floats(1e-30, 1))
def test_the_portable_logarithm_is_accurate(x):
    assert _log(np.array([x]))[0] == pytest.approx(np.log(x), rel=1e-15, abs=1e-15)


def test_sample_bits_and_problem_hashes_are_frozen():
    """Users' stored data and every record depend on them."""
    suite = load_suite("full")
    renamed = [re.sub("(uniform|lognormal|variable)", r"\1-v1", name) for name in suite.cases]
    for cases in map(suite.find_cases, (suite.cases, renamed)):
        bits = b"".join(case.sample(split, 7).tobytes() for case in cases for split in SPLITS)
        assert hashlib.sha256(bits).hexdigest()[:16] == "3bf5dbde3c2de2c9"
    assert {c.problem: c.plugin.digest for c in suite.find_cases([*suite.cases, *renamed])} == {
        "uniform": "f00725b52639ea85",
        "lognormal": "e60b21610f105bbd",
        "cookie-fixed": "b90bd7b5f8fc2ee0",
        "cookie-variable": "9b8c04664da0a668",
        "uniform-v1": "35441b21f51dde80",
        "lognormal-v1": "8133b306c9240aec",
        "cookie-variable-v1": "2a05d96bbad5b9a9",
    }


@pytest.mark.parametrize(("version", "shift"), [("", 1), ("-v1", 2)])
@given(st.integers(1, 30), st.integers(1, 20))
def test_smooth_fields_follow_their_formula(version, shift, p, cells):
    (x1, x2), y = nodes(cells), get_case(f"uniform-{p}").sample("train", 0)
    k = np.arange(1, p + 1)[:, None, None]
    half = (k + shift) / 2
    modes = 0.1 / k**2 * np.sin(np.pi * np.floor(half) * x1) * np.sin(np.pi * np.ceil(half) * x2)
    total = np.tensordot(y, modes, 1)
    assert get_case(f"uniform{version}-{p}").coefficient(y, cells) == pytest.approx(1 + total)
    assert get_case(f"lognormal{version}-{p}").coefficient(y, cells) == pytest.approx(np.exp(total))


@pytest.mark.parametrize(("side", "cells"), [(1, 10), (3, 30), (4, 40), (8, 7)])
def test_fixed_discs_are_closed_in_exact_arithmetic(side, cells):
    y = np.linspace(-0.9, 1, side * side)
    expected = np.full((cells + 1, cells + 1), 0.1)
    for a, b, i, j in np.ndindex(side, side, cells + 1, cells + 1):
        offsets = (Fraction(k * side, cells) - Fraction(2 * c + 1, 2) for k, c in ((i, a), (j, b)))
        if sum(offset**2 for offset in offsets) <= Fraction(9, 100):
            expected[i, j] += (y[a * side + b] + 1) / 2
    assert np.array_equal(get_case(f"cookie-fixed-{side**2}").coefficient(y, cells), expected)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("unifrom-100", "Did you mean 'uniform-100'.*cookie-fixed-16"),
        ("uniform", "Valid"),
        ("cookie-fixed-10", "must be a square"),
        ("cookie-variable-16", "twice a square"),
        ("uniform-0", "from 1"),
        ("uniform-99999999", "limit of 10,000"),
    ],
)
def test_bad_case_names_are_explained(name, message):
    with pytest.raises(UsageError, match=message):
        get_case(name)


def test_bad_y_is_refused_by_name():
    with pytest.raises(UsageError, match="y must have length 10"):
        get_case("Uniform-10").coefficient(np.zeros(9))
    with pytest.raises(UsageError, match="y must be finite"):
        get_case("uniform-1").coefficient([np.nan])
    with pytest.raises(UsageError, match="kappa must be positive"):
        get_case("uniform-1").coefficient([-1000])
