"""With a write failing at any byte, the old file stays, and the error names the output."""

import contextlib
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from vtv_torch import VTVSplitBregman
from vtv_torch.cli import main
from vtv_torch.common.atomic import atomic_file
from vtv_torch.io import SUFFIXES

from ..helpers import ROOT, pair

resource = pytest.importorskip("resource")


@contextlib.contextmanager
def files_of_at_most(size):
    """As ``ulimit -f``: a write that crosses the limit is cut short, and the next one fails."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def limits(size, count=25):
    return sorted({*np.linspace(0, size - 1, count).astype(int).tolist(), 1, size - 2, size - 9})


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    exif = Image.Exif()
    exif[34665] = {34855: 3200}  # which a TIFF gets after its pages
    Image.fromarray(pair()[1]).save("in/a.png", exif=exif)


def fails_at_every_limit(line, name, capsys, sizes=limits):
    command = [*line.split(), "--overwrite"]
    assert main(command) == 0
    size = Path(name).stat().st_size
    for path in files():
        if path.parent != Path("in"):
            path.write_text("old")
    before = files()
    for limit in sizes(size):
        capsys.readouterr()
        with files_of_at_most(limit):
            status = main(command)
        (error,) = capsys.readouterr().err.splitlines()
        assert status == 1 and f"{name}: File too large" in error and files() == before, limit


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_pictures(suffix, capsys):
    fails_at_every_limit(f"denoise in/a.png -o b{suffix} --strength 0", f"b{suffix}", capsys)


def test_an_uncompressed_tiff(capsys):
    Image.open("in/a.png").save("in/a.tif")
    fails_at_every_limit("denoise in/a.tif -o b.tif --strength 0", "b.tif", capsys)


def test_a_failed_comparison_leaves_the_output_too(capsys):
    Image.fromarray(pair(3)[1]).save("in/a.png")

    def above_the_output(size):
        return range(size - 1, size * 2 // 3, -size // 30)

    line = "denoise in/a.png -o b.jpg --strength 0.1 --model fixed --compare"
    fails_at_every_limit(line, "b.compare.png", capsys, above_the_output)


def test_a_table(capsys):
    line = "evaluate --data in --model fixed --sigma 5 --csv t.csv"
    fails_at_every_limit(line, "t.csv", capsys, lambda size: range(size - 8))  # the times vary


@pytest.mark.slow
def test_the_papers_figures(capsys):
    name = "reproduction/denoise.png"
    fails_at_every_limit("reproduce --draws 1", name, capsys, lambda size: [size - 1])


def test_weights():
    layer, path = VTVSplitBregman.from_pretrained("gray"), Path("w.safetensors")
    layer.save_pretrained(path)
    before = files()
    for limit in limits(path.stat().st_size):
        with pytest.raises(OSError, match=r"w\.safetensors"), files_of_at_most(limit):
            layer.save_pretrained(path, overwrite=True)
        assert files() == before


@pytest.mark.filterwarnings("ignore:::lightning")
def test_a_runs_config_and_checkpoints(capsys):
    shutil.copy(ROOT / "configs" / "quick.yaml", ".")
    line = "train --config quick.yaml --data.steps_per_epoch 1 --trainer.logger false"
    line += (
        " --trainer.enable_progress_bar false --trainer.limit_val_batches 1 --trainer.max_epochs"
    )
    assert main([*line.split(), "1"]) == 0
    last = Path("runs/quick/checkpoints/last.ckpt")
    before = last.read_bytes()
    for limit, name in (
        (100, "config.yaml"),
        (len(before) // 2, ".ckpt"),
        (len(before) - 500, ".ckpt"),
    ):
        with files_of_at_most(limit):
            assert main([*line.split(), "2", "--resume"]) == 1
        assert f"{name}: File too large" in capsys.readouterr().err
        assert last.read_bytes() == before and len(files()[Path("runs/quick/config.yaml")]) > 100


def test_an_encoder_that_swallows_the_error():
    with (
        pytest.raises(OSError, match="out: File too large"),
        atomic_file(Path("out"), False) as file,
    ):
        with contextlib.suppress(OSError), files_of_at_most(10):
            file.write(bytes(1_000_000))
        file.write(b"the disk has room again")
    assert not Path("out").exists()


def test_a_file_that_appears_meanwhile_is_kept():
    with pytest.raises(FileExistsError, match="out: "), atomic_file(Path("out"), False):
        Path("out").write_text("another's")
    assert Path("out").read_text() == "another's"
