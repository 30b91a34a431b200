import csv
from pathlib import Path

import pytest

from bench_pde.results.directory import Results
from support import beside, made_up

BOTH = ("a-1", "b-1")


def test_tables_keep_names_as_text_and_put_the_best_in_bold(cli):
    names = {"a_b&c": 0.1, "[x] 50% --y": 0.2, "=1+\\input{z}": 0.3}
    found = [made_up(name, error) for name, error in names.items()]
    Results(Path("board")).add([*found, made_up("hasty", 0.01, shortened=True)], replace=False)
    for _ in range(2):
        cli("leaderboard board --to t.tex")
        cli("leaderboard board --to t.csv")
    text = Path("t.tex").read_text()
    first = text.partition(r"\end{table}")[0]
    assert r"a & 1 & \textbf{1.00e-1} & 2.00e-1 & 3.00e-1 & 1.00e-2 \\" in first
    names = (r"a\_b\&c", r"{}[x] 50\% -{}-y", r"=1+\textbackslash{}input\{z\}", "hasty (shortened)")
    assert all(f"\n{name} & 5 &" in text for name in names)
    with Path("t.csv").open() as file:
        rows = {line["model"]: line["mrh1"] for line in csv.DictReader(file)}
    assert rows == {"a_b&c": "0.1", "[x] 50% --y": "0.2", "'=1+\\input{z}": "0.3", "hasty": "0.01"}
    Path("paper.tex").write_text("Mine")
    assert "exists" in cli("leaderboard board --to paper.tex", status=2).err
    assert "unknown file type" in cli("leaderboard board --to t.xlsx", status=2).err


def test_a_table_takes_a_choice_of_rows_and_has_the_floor_and_the_cost(cli):
    found = [
        beside(m, e, 0.5, case=c, cases=BOTH) for m, e in (("a", 0.01), ("b", 0.1)) for c in BOTH
    ]
    Results(Path("board")).add([*found, made_up("c", 0.1, suite="other")], replace=False)
    cli("leaderboard board --to t.tex --suite TOY --case b-1 --model a --metric mrl2_ref")
    text = Path("t.tex").read_text()
    errors, sizes, _ = text.split(r"\end{table}")
    assert r"Problem & p & Floor & a \\" in errors and "MRL$^2$ against" in errors
    assert r"b & 1 & 5.00e-2 & 1.00e-2\,$^\bullet$ \\" in errors and "\na & 1 &" not in errors
    assert r"a & 5 & not random & 10 s & not stated & 0.50$^*$ \\" in sizes
    cli("leaderboard board --to t.csv --model b --model c --metric mrl2")
    lines = list(csv.DictReader(Path("t.csv").read_text().splitlines()))
    assert [line["model"] for line in lines] == ["b", "b", "c"]
    assert "mrl2" in lines[0] and "mrh1" not in lines[0]
    assert (
        "unknown model" in cli("leaderboard board --to t.csv --suite toy --model c", status=2).err
    )
    assert "--to" in cli("leaderboard board --model a", status=2).err


def test_latex_has_in_bold_all_that_the_seeds_do_not_separate(cli):
    errors = {"a": (0.08, 0.1, 0.12), "b": (0.09, 0.11, 0.13), "c": (0.9,)}
    found = [
        made_up(name, error, seed=seed, stochastic=True)
        for name, some in errors.items()
        for seed, error in enumerate(some)
    ]
    Results(Path("board")).add(found, replace=False)
    cli("leaderboard board --to t.tex")
    first = Path("t.tex").read_text().partition(r"\end{table}")[0]
    assert r"\textbf{1.00e-1} & \textbf{1.10e-1} & 9.00e-1" in first


@pytest.mark.parametrize("name", ["t.tex", "t.csv"])
def test_only_an_unedited_table_is_replaced_without_the_flag(cli, name):
    Results(Path("board")).add([made_up("first", 0.1), made_up("κ-net", 0.2)], replace=False)
    table, command = Path(name), f"leaderboard board --to {name}"
    cli(f"{command} --model first")
    cli(command)
    text = table.read_text("utf-8")
    shorter = "".join(text.splitlines(keepends=True)[:-1])
    for edited in (text.replace("first", "ours"), f"{text}mine", f"{text}mine\n", shorter):
        table.write_text(edited, "utf-8")
        assert "--replace" in cli(command, status=2).err
        assert table.read_text("utf-8") == edited
    cli(f"{command} --replace")
    assert table.read_text("utf-8") == text
