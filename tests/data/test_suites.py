import codecs
from pathlib import Path

import pytest
from hypothesis import given, strategies as st

from bench_pde import UsageError
from bench_pde.data.suites import builtin_suites, load_suite
from bench_pde.models.entries import find_entry
from bench_pde.results.record import read_record
from bench_pde.results.scrubbing import without_paths
from bench_pde.runner.job.definition import data_cost
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from bench_pde.system.files import path_name
from support import adapter, made_up, tiny_suite, write

SAVED_AS = {
    "utf-8 mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "windows line ends": lambda text: text.replace("\n", "\r\n").encode(),
    "capitals": lambda text: (
        text.replace("uniform", "UNIFORM")
        .replace("mean]", "Mean]")
        .replace('["mean', '["Mean')
        .encode()
    ),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_suites_and_records_read_the_same_however_they_are_saved(form):
    suite, record = (
        tiny_suite("[options.mean]\ntrain_samples = 5"),
        made_up("mean", 0.1, "uniform-1"),
    )
    expected = select_jobs(Request.of(str(suite)))
    suite.write_bytes(SAVED_AS[form](suite.read_text()))
    assert select_jobs(Request.of(str(suite))) == expected
    Path("r.json").write_bytes(SAVED_AS[form](record.to_json()))
    assert read_record(Path("r.json")) == record


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sedes = 3", "unknown key 'sedes'. Did you mean 'seeds'"),
        ("samples.trian = 3", "samples: unknown key 'trian'. Did you mean 'train'"),
        ("options.mean.train_sample = 3", "Did you mean 'train_samples'"),
        ("options.maen.train_samples = 3", "Did you mean 'mean'"),
        ("training.epoch = 3", "Did you mean 'epochs'"),
        ("cells = 100000", "cells: .*8192"),
        ("samples.test = 1000000000", "samples.test: .*1000000"),
        ("reference_cells = 60", "power of two"),
        ("seeds = 'many'", "seeds: "),
        ("cells = ", "cannot be parsed.*line 4"),
        ("format_version = 8", "upgrade bench_pde"),
        pytest.param("a = " + "[" * 5000 + "]" * 5000, "nested deeper", id="deep array"),
        pytest.param("a" + ".a" * 500_000 + " = 1", "nested deeper", id="deep key"),
        pytest.param("#" * 5_000_000, "the limit is", id="large"),
    ],
)
def test_a_bad_suite_file_is_explained(text, message):
    with pytest.raises(UsageError, match=message):
        select_jobs(Request.of(str(tiny_suite(text))))


def test_suites_cannot_extend_each_other_in_a_circle():
    write("a.toml", 'extends = "b.toml"')
    with pytest.raises(UsageError, match="circle"):
        load_suite(write("b.toml", 'extends = "a.toml"'))


def test_files_in_a_suite_are_relative_to_it():
    adapter("work/mine")
    write("work/s.toml", 'extends = "smoke"\nmodels = ["mine.py"]')
    assert {job.entry.name for job in select_jobs(Request.of("work/s.toml"))} == {"mine"}


@pytest.mark.parametrize("name", builtin_suites())
def test_built_in_suites_have_valid_options_for_every_model(name):
    assert len({job.entry.name for job in select_jobs(Request.of(name, ["all"]))}) >= 13


def test_full_is_the_papers_protocol():
    suite = load_suite("full")
    assert (suite.cells, suite.reference_cells, suite.seeds, len(suite.cases)) == (320, 1280, 3, 12)
    assert suite.samples.model_dump() == {"train": 10000, "validation": 1024, "test": 1024}


def test_decay_sets_networks_of_equal_data_cost_side_by_side():
    jobs = {
        job.entry.name: job for job in select_jobs(Request.of("decay", load_suite("decay").models))
    }
    assert jobs["mlnet"].train_counts == [10000, 5000, 2500, 1250, 625, 312, 156]
    costs = {name: data_cost(job.entry, job.protocol, 2) for name, job in jobs.items()}
    for name in ("mlnet", "mlnet-galerkin", "unetseq"):
        assert costs[name]["full_solve_equivalents"] == pytest.approx(232.5, abs=0.5)
    spent = {name: int(cost["full_solves_spent"]) for name, cost in costs.items()}
    assert spent["mlnet"] == 10000
    for name in ("mlnet-galerkin", "mlnet-compact-lead", "mlnet-compact-few"):
        assert spent[name] == 309


def test_decaying_counts_need_a_multilevel_model():
    with pytest.raises(UsageError, match="multilevel model's samples"):
        find_entry(load_suite(tiny_suite("options.unetseq.decay = true")), "unetseq")


@given(st.text(min_size=1) | st.sampled_from(["..", "../x", "/etc", "a/b", "con", "x.", "C:\\"]))
def test_any_name_is_one_safe_path_component(name):
    safe = path_name(name)
    assert set(safe) <= set("abcdefghijklmnopqrstuvwxyz0123456789._-")
    assert safe[0] != "." != safe[-1] and safe != "con" and safe != path_name(name + "/")


def test_absolute_paths_are_cut_from_messages():
    text = r"no file '/home/ada/w.pt' or C:\Users\ada\w.pt, so 1/2 and a/b"
    assert without_paths(text) == "no file 'w.pt' or w.pt, so 1/2 and a/b"


@pytest.mark.parametrize(
    ("text", "cut"),
    [
        (r"C:\Users\Ada Lovelace\my nets\w.pt is missing", "w.pt is missing"),
        (r"no 'C:\\Users\\Ada Lovelace\\w.pt'", "no 'w.pt'"),
        ("no '/mnt/Ada Lovelace/w.pt', so 1/2", "no 'w.pt', so 1/2"),
        ("/home/Ada Lovelace/nets/w.pt is missing", "w.pt is missing"),
        ("nothing in /home/Ada Lovelace", "nothing in /"),
    ],
)
def test_a_name_with_a_space_is_cut_from_messages_too(text, cut, monkeypatch):
    monkeypatch.setenv("HOME", "/home/Ada Lovelace")
    assert without_paths(text) == cut
