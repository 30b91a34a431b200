"""Pictures show what their labels say, and show all of their labels."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st
from matplotlib.figure import Figure

import bench_pde
from bench_pde.results.saved import plotting
from bench_pde.results.saved.figure_files import save_figures
from bench_pde.results.saved.pictures import draw_learning_curves, draw_posterior
from bench_pde.results.saved.spectra import spectrum
from support import adapter, made_up, nodes, tiny_suite


@pytest.mark.parametrize("names", [["kappa"], ["kappa", "source"]])
@pytest.mark.parametrize("spread", [0.025, 1.1])
def test_no_label_of_a_posterior_is_cut_off(names, spread):
    ramp = np.linspace(0, 1, 81).reshape(9, 9)
    moments = dict.fromkeys(names, (1 + 2 * ramp, spread * ramp * (1 + 2 * ramp)))
    figure = draw_posterior(moments, np.array([[0.5, 0.5]]), np.zeros(1), "A posterior")
    figure.savefig("posterior.png")
    drawn = figure.get_tightbbox()
    assert (drawn.min >= 0).all() and (drawn.max <= figure.get_size_inches()).all()


def test_a_wave_appears_at_its_frequency_with_its_norm():
    x1, x2 = nodes(20)
    field = 7 + 2 * np.cos(2 * np.pi * 3 * x1) * np.cos(2 * np.pi * 4 * x2)
    assert np.allclose(spectrum(field[None]), [7, 0, 0, 0, 0, 1, *[0] * 9])


@given(st.integers(1, 12))
def test_the_frequencies_add_up_to_the_norm(cells):
    fields = np.random.default_rng(cells).normal(size=(3, cells + 1, cells + 1))
    integrals = np.trapezoid(np.trapezoid(fields**2, dx=1 / cells), dx=1 / cells)
    assert np.square(spectrum(fields)).sum() == pytest.approx(integrals.mean())


def test_a_negative_loss_is_drawn_beside_the_validation_error():
    record = made_up("_mine$", 0.1, history=[(0, 1), (4, 0.1)], loss_history=[(2, 1), (4, -3)])
    figure = draw_learning_curves([record], "")
    assert [(a.get_yscale(), *a.lines[0].get_ydata()) for a in figure.axes] == [
        ("log", 1, 0.1),
        ("linear", 1, -3),
    ]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["_mine$"]


def test_the_worst_and_the_median_sample_are_those_of_the_first_model(cli, monkeypatch):
    # The relative error of this model on a sample is the size of that sample's first parameter.
    adapter("scaled", "return bench_pde.solve_many(kappa) * (1 + y[:, :1, None])")
    cli(f"run --suite {tiny_suite()} --model mean --model scaled.py")
    errors = [abs(bench_pde.get_case("uniform-10").sample("test", k)[0]) for k in range(12)]
    figures = {}
    monkeypatch.setattr(plotting, "save_figures", lambda _, files, **__: figures.update(files))
    plot = "plot --suite tiny.toml --case uniform-10 --format png --to ."
    for word, rank, others in (("worst", -1, "--model mean"), ("median", 6, "")):
        cli(f"{plot} --sample {word} --model scaled {others}")
        sample = np.argsort(errors)[rank]
        assert figures[f"fields-{word}.png"].get_suptitle() == (
            f"uniform-10, test sample {sample}\n"
            f"the {word} for scaled, with a relative H¹ error of {errors[sample]:.1e}"
        )
    assert figures["spectrum.png"].axes[1].lines[0].get_xdata()[-1] == 20 / 2
    assert "give it with --model" in cli(f"{plot} --sample worst", status=2).err
    assert "0 to 11, or worst, or median" in cli(f"{plot} --sample 12", status=2).err


def test_a_model_that_is_scored_with_more_than_its_network_gets_a_star():
    history = [(0, 1), (4, 0.1), (8, 0.2)]
    errors = {"plain": 0.1, "hybrid": 0.003}
    records = [made_up(k, 0.1, history=history, validation_mrh1=v) for k, v in errors.items()]
    figure = draw_learning_curves(records, "")
    assert [line.get_xydata().tolist() for line in figure.axes[0].lines[2:]] == [[[8, 0.003]]]
    assert figure.legends[0].get_texts()[-1].get_text().startswith("hybrid as scored")


def test_an_edited_figure_is_kept_and_only_an_unedited_stale_one_is_removed():
    def save(names, subject):
        figures = {f"{name}.svg": Figure() for name in names}
        save_figures(Path("to"), figures, subject=subject, related=["a.svg", "b.svg", "c.svg"])
        return sorted(path.stem for path in Path("to").glob("*.svg"))

    assert save("abcd", "one model") == save("a", "one model") == [*"abcd"]
    edited = Path("to/a.svg").read_text().replace("</svg>", "<text>mine</text></svg>")
    for name in "ab":
        Path(f"to/{name}.svg").write_text(edited)
    assert save("a", "another model") == ["a", "a-edited-1", "b", "d"]
    assert Path("to/a-edited-1.svg").read_text() == Path("to/b.svg").read_text() == edited
