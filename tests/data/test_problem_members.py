"""What a problem's class defines is either part of what is solved, or refused by name."""

import numpy as np
import pytest

import bench_pde
from support import skfem_solve, write


def case_with(members, kappa="2 + y[0]", top="", base="Problem"):
    path = write(
        "own.py",
        "import functools, types\nimport numpy as np\nfrom bench_pde import Equation, Problem\n"
        f"SITE = types.SimpleNamespace(source=2.0, reaction=2.0, obstacle=2.0)\n{top}\n"
        f"class Own({base}):\n    {members}\n"
        f"    def coefficient(self, y, n): return np.full((n + 1, n + 1), {kappa})\n",
    )
    return bench_pde.get_case("own-2", [path])


@pytest.mark.parametrize("kappa", ["SITE.source + y[0]", "self.source(y, n) / 25"])
def test_a_source_is_solved_for_whatever_the_coefficient_reads(kappa):
    case = case_with("def source(self, theta, cells): return 50 + 10 * theta[1]", kappa)
    data = bench_pde.load_dataset(case, suite="smoke").isel(sample=0)
    truth = skfem_solve(data.kappa.values, 50 + 10 * data.y.values[1])
    assert data.u.values == pytest.approx(truth, abs=1e-9)


@pytest.mark.parametrize(
    ("members", "name"),
    [
        ("def reaction(self, y, cells): return 100.0", "reaction"),
        ("def reaction(self, y, cells): return SITE.reaction", "reaction"),
        ("def porosity(self, y, n): return 0.3", "porosity"),
        ("def hole(self, cells): return np.tri(cells + 1)", "hole"),
        ("def hole(self, cells): return self.hole(cells // 2)", "hole"),
        ("hole = staticmethod(functools.cache(lambda cells: 1))", "hole"),
        ("hole = classmethod(lambda cls, *, cells: 1)", "hole"),
        ("def initial_condition(self, y): return 1.0", "initial_condition"),
        ("reaction = 100.0", "reaction"),
        ("f = 7.0", "f"),
        ("eq = Equation(source=7.0)", "eq"),
        ("DARCY = Equation(source=7.0)", "DARCY"),
        ("def source(self, y): return 50.0", "source"),
        ("def __init__(self): self.source = lambda y, cells: 50.0", "source"),
    ],
)
def test_a_member_that_nothing_uses_is_refused(members, name):
    with pytest.raises(bench_pde.UsageError, match=f"Own.{name} does not change what is solved"):
        case_with(members, "SITE.source + SITE.reaction + y[0]")


def test_an_idle_method_of_a_base_class_in_another_file_is_refused():
    write("site_base.py", "class Site:\n    def decay(self, y, cells): return 1.0")
    with pytest.raises(bench_pde.UsageError, match=r"Own\.decay does not change"):
        case_with("pass", top="from site_base import Site", base="Site, Problem")


@pytest.mark.parametrize("dimension", ["1", "4", "'2d'"])
def test_a_dimension_that_is_not_solved_in_is_refused(dimension):
    with pytest.raises(bench_pde.UsageError, match=f"dimension is {dimension}"):
        case_with(f"dimension = {dimension}", "2 + y[0] * bool(self.dimension)")


@pytest.mark.parametrize(
    ("members", "kappa"),
    [
        ("dimension = 2", "2 + y[0]"),
        ("f = 2.0", "self.f + y[0]"),
        ("prior = 'uniform'", "2 + y[0]"),
        ("def sample(self, y): return 2 + y[0]", "self.sample(y)"),
        ("eq = Equation(source=7.0)\n    equation = eq", "2 + y[0]"),
        ("def _exact(self, y, cells): return 0", "2 + y[0]"),
        ("def layer(self, y, cells): return 2", "self.layer(y, n) if y[0] > 1 else 2 + y[0]"),
        ("def layer_0(self, y, cells): return 2", "getattr(self, f'layer_{0}')(y, n) + y[0]"),
        ("def layer(self, y, cells): return 2", "(lambda site: site.layer(y, n))(self) + y[0]"),
        ("def well(cells): return 2\n    equation = Equation(source=well)", "2 + y[0]"),
    ],
)
def test_helpers_that_are_used_or_private_stay_free(members, kappa):
    assert (case_with(members, kappa).coefficient([0.5, 0], 4) == np.float64(2.5)).all()


def test_a_misspelt_coefficient_is_named_as_such():
    text = "import bench_pde\nclass A(bench_pde.Problem):\n    def coeficient(self, y, cells): ..."
    with pytest.raises(bench_pde.UsageError, match="Did you mean 'coefficient'"):
        bench_pde.get_case("own-2", [write("own.py", text)])


@pytest.mark.parametrize("members", ["prior = 'normal'", "def sample(self, rng): return 1"])
def test_another_name_for_the_distribution_is_refused(members):
    with pytest.raises(bench_pde.UsageError, match="does not change how y is drawn"):
        case_with(members)


@pytest.mark.parametrize(
    "top",
    [
        "equation = Equation(source=7.0)",
        "DARCY = Equation(source=7.0)",
        "def source(self, y, cells): return 7.0",
        "def rain(self, y, cells): return 7.0",
        "distribution = 'normal'",
    ],
)
def test_a_member_that_is_not_indented_is_refused(top):
    with pytest.raises(bench_pde.UsageError, match="outside the class Own"):
        case_with("pass", "(lambda source: source + y[0])(2)", top=top)


@pytest.mark.parametrize(
    ("top", "members", "kappa"),
    [
        ("equation = Equation(source=7.0)", "equation = equation", "2 + y[0]"),
        ("def source(self, y, cells): return 7.0", "source = source", "2 + y[0]"),
        ("def layer(self, y): return 2 + y[0]", "pass", "layer(self, y)"),
        ("def flux(u, kappa): return Own.f", "f = 1.0", "2 + y[0]"),
    ],
)
def test_what_the_class_uses_may_be_outside_it(top, members, kappa):
    assert (case_with(members, kappa, top).coefficient([0.5, 0], 4) == np.float64(2.5)).all()


def test_check_prints_the_distribution(cli):
    case_with("standard_p = (2,)\n    distribution = 'normal'", "np.exp(y[0])")
    assert "each entry of y from the standard normal distribution" in cli("check own.py").out
