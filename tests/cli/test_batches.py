"""A batch resumes, survives a bad file, and shows names as text."""

import csv
import os
import sys
from pathlib import Path

import pytest
from PIL import Image

from vtv_torch.cli import main

from ..helpers import pair

DENOISE = ["denoise", "in", "-o", "out", "--model", "fixed"]
EVALUATE = ["evaluate", "--data", "in", "--model", "fixed", "--sigma", "9", "--csv", "t.csv"]


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    for name in "abc":
        Image.fromarray(pair()[1]).save(f"in/{name}.png")


def outputs():
    return {path.name: path.read_bytes() for path in Path("out").iterdir() if path.is_file()}


def table():
    return [row[0] for row in csv.reader(Path("t.csv").read_text("utf-8").splitlines())][1:]


def test_a_killed_batch_resumes(capsys):
    assert main([*DENOISE, "--compare"]) == 0
    whole = outputs()
    for name in ("b.compare.png", "c.png", "c.compare.png"):
        Path("out", name).unlink()
    Path("out/b.png").write_bytes(b"retouched")
    Path("in/a.png").write_bytes(b"not read again")
    assert main([*DENOISE, "--compare", "--skip-existing"]) == 0
    assert outputs() == whole | {"b.png": b"retouched"}
    assert "a.png: skipped" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        main([*DENOISE, "--skip-existing", "--overwrite"])


@pytest.mark.parametrize("folder", ["in", "out"])
def test_a_loop_of_links_is_one_line(folder, capsys):
    Path("out").mkdir()
    Path(folder, "b.png").unlink(missing_ok=True)
    Path(folder, "b.png").symlink_to("b.png")
    assert main([*DENOISE, "--overwrite"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert f"{folder}/b.png: Too many levels" in line and outputs().keys() == {"a.png", "c.png"}


def test_evaluate_keeps_the_other_scores(capsys):
    os.truncate("in/b.png", 200)
    assert main(EVALUATE) == 1 and table() == ["a.png", "c.png", "mean"]
    errors = capsys.readouterr().err
    assert "b.png: truncated" in errors and "2 of the 3 pictures" in errors


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse some of these names")
@pytest.mark.parametrize(
    ("name", "shown", "cell"),
    [
        *((f"{sign}1", f"{sign}1", f"'{sign}1") for sign in "=+-@"),
        ("\x1b[2J\x9b", r"\x1b[2J\x9b", None),
        (":smile:[red]", ":smile:[red]", None),
        (os.fsdecode(b"caf\xe9"), r"caf\xe9", None),
    ],
    ids=ascii,
)
def test_names_stay_text(name, shown, cell, capsys):
    Path("in/a.png").rename(f"in/{name}.png")
    for command in (EVALUATE, DENOISE, DENOISE):  # the last is refused
        main(command)
        printed = "".join(capsys.readouterr())
        assert f"{shown}.png" in printed and "\x1b" not in printed
    assert f"{cell or shown}.png" in table() and f"{name}.png" in outputs()
