"""A picture shows all of its labels."""

import numpy as np
import pytest

from bench_pde.results.saved.pictures import draw_posterior


@pytest.mark.parametrize("names", [["kappa"], ["kappa", "source"]])
@pytest.mark.parametrize("spread", [0.025, 1.1])
def test_no_label_of_a_posterior_is_cut_off(names, spread):
    ramp = np.linspace(0, 1, 81).reshape(9, 9)
    moments = dict.fromkeys(names, (1 + 2 * ramp, spread * ramp * (1 + 2 * ramp)))
    figure = draw_posterior(moments, np.array([[0.5, 0.5]]), np.zeros(1), "A posterior")
    figure.savefig("posterior.png")
    drawn = figure.get_tightbbox()
    assert (drawn.min >= 0).all() and (drawn.max <= figure.get_size_inches()).all()
