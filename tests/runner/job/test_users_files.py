"""A run or a plot deletes and overwrites only what it can prove that it wrote."""

from pathlib import Path

import pytest

from support import adapter, records, tiny_suite, write


def contents_of(name):
    return sorted(path.read_text() for path in Path("runs").rglob(name))


@pytest.mark.parametrize("cause", ["--force", "a changed file"])
def test_a_job_that_starts_afresh_keeps_the_files_that_a_user_put_beside_it(cli, cause):
    write("setting.txt", "1")
    mine = adapter("mine", fit="open('setting.txt').close()")
    line = f"run --suite {tiny_suite()} --model {mine}"
    cli(line)
    (weights,) = Path("runs/checkpoints").rglob("model")
    write(weights.parent / "notes.txt", "beside the weights")
    write(weights.parent / "scratch/state", "of an interrupted training")
    if cause != "--force":
        write("setting.txt", "2")
    said = cli(f"{line} --force" if cause == "--force" else line).out
    assert contents_of("notes.txt") == ["beside the weights"]
    assert "removed the state of its earlier training" in said and not contents_of("state")
    assert "1 verified" in cli("verify runs").out


def test_weights_that_were_set_aside_are_deleted_only_if_they_are_an_exact_copy(cli):
    line = f"run --suite {tiny_suite()} --force"
    cli(line)
    (weights,) = Path("runs/checkpoints").rglob("model")
    checkpoint_hash = records()["uniform-10", "mean", 0]["hashes"]["checkpoint"]
    aside = Path(f"{weights.parent}-{checkpoint_hash}")
    write(aside / "notes.txt", "beside the copy")
    write(aside / "model/notes.txt", "within the copy")
    cli(line)
    assert contents_of("notes.txt") == ["beside the copy", "within the copy"]
    assert len(list(Path("runs").rglob("*.safetensors"))) == 1
    assert "1 verified" in cli("verify runs").out


@pytest.mark.parametrize("kind", ["png", "pdf", "svg"])
def test_plot_replaces_its_own_pictures_and_no_others(cli, kind):
    line = f"plot --suite {tiny_suite()} --case uniform-10 --to paper --format {kind}"
    mine = write(f"paper/corrections.{kind}", "my own figure")
    assert str(mine) in cli(line, status=2).err
    assert list(Path("paper").iterdir()) == [mine] and mine.read_text() == "my own figure"
    mine.unlink()
    cli(line)
    first = mine.read_bytes()
    cli(line.replace("tiny.toml", "smoke").replace("uniform-10", "cookie-fixed-16"))
    assert mine.read_bytes() != first and not list(Path("paper").glob("*-edited-*"))
