"""A suite file declares which finding the leaderboard gives for it."""

import pytest

from bench_pde import UsageError
from bench_pde.data.suites import load_suite
from support import write


def test_a_finding_is_declared_and_is_not_inherited():
    assert load_suite("decay").finding == "levels"
    assert load_suite(write("plain.toml", 'extends = "decay"')).finding is None
    assert load_suite(write("own.toml", 'extends = "decay"\nfinding = "speed"')).finding == "speed"


def test_an_unknown_finding_is_refused():
    with pytest.raises(UsageError, match="finding"):
        load_suite(write("own.toml", 'extends = "smoke"\nfinding = "best"'))


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5, 6])
def test_suite_files_of_earlier_formats_still_open(version):
    path = write("old.toml", f'format_version = {version}\nextends = "smoke"')
    assert load_suite(path).cells == load_suite("smoke").cells
