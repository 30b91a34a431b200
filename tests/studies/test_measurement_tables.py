"""Every row and column of a table of measurements is read as it was meant, or is refused."""

from pathlib import Path

import pytest
from hypothesis import given, strategies as st

from bench_pde import UsageError
from bench_pde.studies.posteriors.measurements import read_measurements

EXPECTED = {"x1": [0.25, 1], "x2": [0.5, 0], "u": [-0.015, 3]}


def columns(text, *ignore):
    Path("m.csv").write_bytes(text.encode("utf-16"))
    table = read_measurements(Path("m.csv"), ignore)
    return {name: column.tolist() for name, column in table.items()}


@pytest.mark.parametrize(
    "text",
    [
        "x1,x2,u\n0.25,0.5,-1.5e-2\n1,0,3\n",
        "Wells, 2026\n\nName;U (m);X₂;x_1\nA;-0,015;0,5;0,25\n;;;\nB;3;0;1\n",
        '"x","y","value"\r\n"0,25","0,5","\N{MINUS SIGN}0,015"\r\n1,0,3,\r\n',
        "# x1 x2 u\n 0.25   0.5  -.015\n# repeated\n# 0.5 0.5 9\n1 0 3",
        "# y x u\n0.5 0.25 -0.015\n0 1 3",
        "0.25\t0.5\t-0.015\n1\t0\t3\n",
        'x1,x2,u,site\n0.25,0.5,-0.015,"\n1,0,3,"\n',
        'x1,x2,u,note\n0.25,0.5,-0.015,"old well\n1,0,3,\n',
        'well,x1,x2,u\nA,0.25,0.5,-0.015\n"#2",1,0,3\n',
        ",x1,x2,u\n0,0.25,0.5,-0.015\n1,1,0,3\n",
        "#,x1,x2,u\n1,0.25,0.5,-0.015\n2,1,0,3\n",
    ],
)
def test_a_table_is_read_as_people_save_it(text):
    assert columns(text) == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,head\n1,1,1", "needs a header"),
        ("# y x head\n1 1 1", "needs a header"),
        ("x1,x2,u\n", "no measurements"),
        ("x1,x2,u,u\n1,1,1,1", "the column u twice"),
        ("x1,x2,u\n0,5,0,5,1", "line 2: 5 cells"),
        ("x1,x2,u\n1,1,1\n1,1,NaN", "line 3: u must be a number, not 'NaN'"),
        ("x1,x2,u\n1,1,1\n#REF!,1,1", "line 3: x1 must be a number"),
        ("x1;x2;u\n0.5;0.5;1,234", "another decimal mark"),
        ("well,x1,x2,u\nA,1,1,1\n#2,1,1,1", "line 3: '#2' could be a name"),
        ("1,1,1\nx1,x2,u\n1,1,1", "line 1: a row of numbers stands above the header"),
        ("x1,x2,u,noise (%)\n1,1,1,1", "do not state the same unit"),
        ("x1,x2,u,noise %\n1,1,1,1", "do not state the same unit"),
        ("x1,x2,u [m],sigma [mm]\n1,1,1,1", "do not state the same unit"),
        ("x1 / km,x2 / m,u\n1,1,1", "do not state the same unit"),
        ("x1;x2;u\n0;1;1.234", "could separate thousands or decimals"),
        ("well,x1,x2,u\nA,1,1,1\nMean,1,1,1", "line 3: the row 'Mean' looks like a summary"),
        ("x1,x2,u,noise\n# -,-,m,cm\n1,1,1,1", "line 2: this comment looks like a row of units"),
        ("x1,x2,u,weight\n1,1,1,2", "column 'weight'"),
        ("x1,x2,u,unit\n1,1,1,mm", "column 'unit'"),
        ("x1,x2,u,\n1,1,1,5", "column ''"),
    ],
)
def test_a_table_that_is_unclear_is_refused(text, message):
    with pytest.raises(UsageError, match=message):
        columns(text)


def test_a_further_column_is_left_out_on_request_and_the_summary_says_so(capsys):
    text = "x1,x2,u (m),noise (m),Date\n0.25,0.5,-0.015,1,May\n# 1,1,1,1,\n1,0,3,2,June\n"
    assert columns(text, "date") == EXPECTED | {"noise": [1, 2]}
    summary = capsys.readouterr().out
    assert (
        "m.csv: 2." in summary and "Left out: 'Date'" in summary and "comments: line 3." in summary
    )
    with pytest.raises(UsageError, match="unknown column 'dates'"):
        columns(text, "dates")


@given(st.lists(st.tuples(*[st.text('"#, a1', max_size=4)] * 2), min_size=1, max_size=5))
def test_no_label_makes_a_row_vanish(labels):
    rows = [f"{name},0.5,0.25,{k}.5,{note}" for k, (name, note) in enumerate(labels)]
    try:
        values = columns("\n".join(["name,x1,x2,u,note", *rows]))["u"]
    except UsageError as refusal:
        assert "line" in str(refusal)
    else:
        assert values == [k + 0.5 for k in range(len(labels))]
