"""The commands on Zarr and OME-Zarr, on threads and on local clusters."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import tifffile
import zarr
from distributed import LocalCluster
from ome_zarr.format import FormatV04, FormatV05
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader
from PIL import Image

import vtv_torch
from vtv_torch.io.stores import levels

from ..helpers import blobs
from .test_cli import files, vtv

STACK = np.random.default_rng(0).poisson(200 * blobs(6, 70, 301).numpy()).astype(np.uint16)
QUICK = "--model gray-small --sigma 10 --tile 128"


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def plain(values=STACK, **options):
    options = {"chunks": (4, 33, 50), "dimension_names": "zyx"} | options
    return zarr.create_array("in.zarr", data=values, **options)


def expected():
    return vtv_torch.denoise(STACK, 10, model="gray-small", axes="ZYX")


def near(result, whole, source=STACK):
    whole = whole.astype(float)
    return (result - whole).std() < 0.03 * (source - whole).std()


def read(path):
    """By the reference implementation."""
    return next(iter(Reader(parse_url(path))()))


def one_line(capsys, *words):
    (line,) = [x for x in capsys.readouterr().err.splitlines() if "note:" not in x]
    assert all(word in line for word in words), line


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"zarr_format": 2, "dimension_names": None},
        {"chunks": (2, 16, 16), "shards": (4, 64, 64)},
    ],
    ids=["3", "2", "sharded"],
)
def test_a_plain_array_stays_one(options, capsys):
    source = plain(attributes={"who": "lab"}, **options)
    before = files()
    assert vtv(f"denoise in.zarr -o out.zarr {QUICK}") == 0
    result = zarr.open_array("out.zarr", mode="r")
    assert near(result[:], expected()) and "sigma 10" in capsys.readouterr().out
    assert result.attrs["who"] == "lab" and result.compressors == source.compressors
    assert result.metadata.zarr_format == source.metadata.zarr_format
    assert (result.shards is None) == (source.shards is None)
    assert files().items() >= before.items() and {*os.listdir()} == {"in.zarr", "out.zarr"}  # noqa: PTH208


def write_ome(path, values, version):
    group = zarr.create_group(path, zarr_format=2 if version == "0.4" else 3)
    axes = [{"name": "c", "type": "channel"}]
    axes += [{"name": x, "type": "space", "unit": "nanometer"} for x in "zyx"]
    datasets = []
    for n in range(3):
        names = {} if version == "0.4" else {"dimension_names": "czyx"}
        group.create_array(f"s{n}", data=values[..., :: 2**n, :: 2**n].copy(), **names)
        scale = {"type": "scale", "scale": [1, 300, 100 * 2**n, 100 * 2**n]}
        datasets.append({"path": f"s{n}", "coordinateTransformations": [scale]})
    window = {"min": 0, "max": 999, "start": 0, "end": 300}
    channels = [{"label": x, "color": "00FF00", "window": window} for x in ("DAPI", "GFP")]
    image = {"axes": axes, "datasets": datasets} | ({"version": "0.4"} if version == "0.4" else {})
    described = {"multiscales": [image], "omero": {"channels": channels}}
    group.attrs.update(described if version == "0.4" else {"ome": described | {"version": version}})
    group.create_group("labels").create_array("cells", data=(values > 100).astype(np.uint8))


@pytest.mark.parametrize("version", [FormatV04().version, FormatV05().version])
def test_ome_zarr_keeps_its_metadata_and_labels_and_gets_a_new_pyramid(version):
    values = np.stack([STACK[..., :101], 9 * STACK[..., 200:]])
    write_ome("in.ome.zarr", values, version)
    zarr.consolidate_metadata("in.ome.zarr")
    assert vtv("denoise in.ome.zarr -o out.ome.zarr") == 0
    before, after = read("in.ome.zarr"), read("out.ome.zarr")
    placed = [x.metadata.pop("coordinateTransformations") for x in (before, after)]
    assert [x[0] for x in placed[1]] == [x[0] for x in placed[0]]
    assert [x[1]["translation"] for x in placed[1][1:]] == [[0, 0, 50, 50], [0, 0, 150, 150]]
    assert after.metadata == before.metadata and after.metadata["channel_names"] == ["DAPI", "GFP"]
    assert [x.shape for x in after.data] == [x.shape for x in before.data]
    full, half, quarter = (x.compute() for x in after.data)
    np.testing.assert_array_equal(full, vtv_torch.denoise(values, axes="CZYX"))
    for finer, level in ((full, half), (half, quarter)):
        rows, columns = (n // 2 for n in finer.shape[2:])
        means = (
            finer[..., : 2 * rows, : 2 * columns].reshape(2, 6, rows, 2, columns, 2).mean((3, 5))
        )
        assert abs(level[..., :rows, :columns] - means).max() <= 0.5 and level.min() > 0
    labels = (zarr.open_array(f"{x}.ome.zarr/labels/cells", mode="r")[:] for x in ("in", "out"))
    np.testing.assert_array_equal(*labels)


def test_each_image_of_a_plate_is_restored_with_its_voxel_size(capsys):
    zarr.create_group("plate.zarr").create_group("A")
    for well in "12":
        write_ome(f"plate.zarr/A/{well}", np.stack([STACK[:, :32, :32]] * 2), "0.5")
    assert vtv("deblur plate.zarr -o out.zarr --na 1.2 --immersion 1.33 --wavelength 500") == 0
    assert "voxels of 0.3×0.1×0.1 µm" in capsys.readouterr().err
    first, second = (zarr.open_array(f"out.zarr/A/{x}/s0", mode="r")[:] for x in "12")
    assert np.array_equal(first, second) and abs(first[0] - 1.0 * STACK[:, :32, :32]).mean() > 3


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_tiff_streams_whatever_its_size(compression):
    tifffile.imwrite(
        "in.tif", STACK, compression=compression, byteorder=">", metadata={"axes": "ZYX"}
    )
    assert vtv(f"denoise in.tif -o out.zarr {QUICK} --max-megapixels 0.01") == 0
    assert near(zarr.open_array("out.zarr", mode="r")[:], expected())


def test_a_hyperstack_becomes_ome_zarr():
    values = np.tile(np.stack([STACK[:3], STACK[3:]], 1), 2)
    metadata = {"axes": "ZCYX", "spacing": 0.5, "unit": "um"}
    tifffile.imwrite("in.tif", values, imagej=True, resolution=(10, 10), metadata=metadata)
    assert vtv("denoise in.tif -o out.ome.zarr --strength 0") == 0
    image = read("out.ome.zarr")
    assert [x["name"] for x in image.metadata["axes"]] == [*"czyx"] and len(image.data) == 2
    assert image.metadata["coordinateTransformations"][1][0]["scale"] == [1, 0.5, 0.2, 0.2]
    np.testing.assert_array_equal(image.data[0], values.swapaxes(0, 1))


def test_other_files_masks_and_profiles():
    Image.fromarray((STACK[0] // 2).astype(np.uint8)).save("a.png")
    assert vtv("denoise a.png -o a.zarr") == vtv("denoise a.png -o b.png") == 0
    np.testing.assert_array_equal(zarr.open_array("a.zarr", mode="r")[:], Image.open("b.png"))
    holes = np.zeros(STACK.shape[1:], np.uint8)
    holes[30:33] = 255
    Image.fromarray(holes).save("holes.png")
    plain(np.where(holes, 0, STACK))
    assert vtv("inpaint in.zarr -o whole.zarr --mask holes.png --sigma 0 --tile 128") == 0
    assert (
        abs(zarr.open_array("whole.zarr", mode="r")[:] - 1.0 * STACK)[:, 30:33].mean() < 20
    )  # of 100
    assert vtv("denoise whole.zarr -o clean.zarr --noise-from whole.zarr --model gray") == 0


def test_an_interrupted_run_does_only_the_missing_blocks(monkeypatch, capsys):
    plain()
    written, write, limit = [], levels.write_block, [7]

    def failing(*arguments):
        if len(written) >= limit[0]:
            raise OSError("No space left on device")
        written.append(arguments[-1].name)
        return write(*arguments)

    assert vtv(f"denoise in.zarr -o unbroken.zarr {QUICK}") == 0
    monkeypatch.setattr(levels, "write_block", failing)
    assert vtv(f"denoise in.zarr -o out.zarr {QUICK}") == 1 and not Path("out.zarr").exists()
    one_line(capsys, "error: out.zarr: No space left")
    with pytest.raises((FileNotFoundError, ValueError)):
        zarr.open("out.zarr.unfinished", mode="r")
    assert vtv(f"denoise in.zarr -o out.zarr {QUICK} --strength 2") == 1
    one_line(capsys, "out.zarr.unfinished", "other options")
    limit[0] = 1000
    assert vtv(f"denoise in.zarr -o out.zarr {QUICK}") == 0
    assert len(written) == len({*written}) > 7 and "were done already" in capsys.readouterr().err
    np.testing.assert_array_equal(*(zarr.open_array(x)[:] for x in ("out.zarr", "unbroken.zarr")))


def test_an_existing_store_is_kept_skipped_or_replaced(capsys):
    plain()
    assert vtv("denoise in.zarr -o out.zarr --strength 0") == 0
    assert vtv(f"denoise in.zarr -o out.zarr {QUICK}") == 1
    assert vtv(f"denoise in.zarr -o out.zarr {QUICK} --skip-existing") == 0
    np.testing.assert_array_equal(zarr.open_array("out.zarr")[:], STACK)
    assert vtv(f"denoise in.zarr -o out.zarr {QUICK} --overwrite") == 0
    assert near(zarr.open_array("out.zarr")[:], expected())


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("corrupt.zarr -o out.zarr", ("corrupt.zarr", "the chunk (1, 1, 2) is corrupt")),
        ("group.zarr -o out.zarr", ("is not an image", "group.zarr/a")),
        ("line.zarr -o out.zarr", ("is not an image", "(9,)")),
        ("empty.zarr -o out.zarr", ("is not a Zarr store",)),
        ("none.zarr -o out.zarr", ("No such folder",)),
        ("in.zarr -o in.zarr/out.zarr", ("inside the input",)),
        ("in.zarr -o link.zarr --overwrite", ("inside the input",)),
        ("group.zarr/a -o group.zarr --overwrite", ("holds the input",)),
        ("in.zarr -o empty.zarr --overwrite", ("is no Zarr store",)),
        ("in.zarr -o out.tif", (".zarr",)),
        ("in.zarr -o out.zarr --compare", ("--compare is not available",)),
        ("a.png -o b.png --workers 2", ("--workers is only for",)),
    ],
)
def test_refusals(line, words, capsys):
    plain()
    shutil.copytree("in.zarr", "corrupt.zarr")
    Path("corrupt.zarr/c/1/1/2").write_bytes(b"nonsense")
    zarr.create_group("group.zarr").create_array("a", data=STACK)
    zarr.create_array("line.zarr", data=np.arange(9))
    Path("empty.zarr").mkdir()
    Path("link.zarr").symlink_to("in.zarr")
    before = files()
    assert vtv(f"denoise {line} {QUICK}") == 1
    one_line(capsys, *words)
    assert files() == before


def test_a_missing_extra_is_named(monkeypatch, capsys):
    plain()
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert vtv("denoise in.zarr -o out.zarr") == 1
    one_line(capsys, "vtv-torch[zarr]")


def test_a_scheduler_that_does_not_answer(monkeypatch, capsys):
    plain()
    monkeypatch.setattr("vtv_torch.cli.cluster._PATIENCE", 1)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        assert vtv(f"denoise in.zarr -o out.zarr {QUICK} --scheduler {address}") == 1
    one_line(capsys, address, "does not answer")
    assert not Path("out.zarr.unfinished").exists()


def test_a_running_cluster():
    plain()
    options = {"processes": False, "n_workers": 1, "host": "127.0.0.1", "protocol": "tcp"}
    with LocalCluster(dashboard_address="127.0.0.1:0", **options) as cluster:
        assert (
            vtv(f"denoise in.zarr -o out.zarr {QUICK} --scheduler {cluster.scheduler_address}") == 0
        )
    assert near(zarr.open_array("out.zarr")[:], expected())


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["a worker", "the command"])
def test_cold_workers_on_loopback_survive_a_kill(victim, tmp_path):
    plain(np.tile(STACK, (2, 5, 2)))
    line = f"denoise in.zarr -o out.zarr {QUICK} --workers 2"
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "a"), "XDG_CACHE_HOME": str(tmp_path / "b")}
    variables = os.environ | (cache if victim == "a worker" else {})
    command = psutil.Popen([sys.executable, "-m", "vtv_torch", *line.split()], env=variables)
    try:
        while len([*Path().glob("out.zarr.unfinished/done/*")]) < 5:
            assert command.poll() is None
            time.sleep(0.01)
        children = command.children(recursive=True)
        sockets = [x for each in (command, *children) for x in each.net_connections()]
        assert {x.laddr.ip for x in sockets if x.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
        if victim == "a worker":
            max(children, key=lambda x: x.memory_info().rss).send_signal(signal.SIGKILL)
            assert command.wait(300) == 0
        else:
            command.kill()
            assert not psutil.wait_procs([command, *children], 60)[1]
            assert not Path("out.zarr").exists()
            subprocess.run([sys.executable, "-m", "vtv_torch", *line.split()], check=True)
    finally:
        if command.poll() is None:
            command.kill()
    assert vtv(f"denoise in.zarr -o unbroken.zarr {QUICK}") == 0
    np.testing.assert_array_equal(*(zarr.open_array(x)[:] for x in ("out.zarr", "unbroken.zarr")))
