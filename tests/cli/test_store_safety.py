"""No store, and nothing beside one, is lost or mixed with another."""

import json
import os
import re
import shutil
import signal
import stat
import sys
import time
from pathlib import Path

import cloudpickle
import dask.array as da
import numpy as np
import psutil
import pytest
import tifffile
import zarr
from distributed import Client, Security

import vtv_torch
from vtv_torch.io.stores import levels

from ..helpers import ROOT
from ..io.test_failed_writes import files_of_at_most
from .test_cli import files, vtv
from .test_stores import QUICK, STACK, expected, near, one_line, plain, write_ome

COPY = "--strength 0 --overwrite"


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def project(path):
    zarr.create_group(path).create_array("other", data=STACK)
    Path(path, "notes.txt").write_text("three years of work")


def test_a_trailing_slash_means_a_folder():
    project("project")
    tifffile.imwrite("a.tif", STACK[0])
    before = files()
    assert vtv(f"denoise a.tif -o project/ {COPY}") == 0
    assert files().items() >= before.items() and Path("project/a.tif").is_file()


@pytest.mark.parametrize("flag", ["", "--overwrite"])
@pytest.mark.parametrize(
    ("target", "word"),
    [
        ("project", "neither one array nor an image"),
        ("array.zarr", "notes.txt"),
        ("array.zarr/", "trailing slash"),
        ("labelled.zarr", "labels/cells"),
        ("plate.zarr", "A/1"),
    ],
)
def test_only_one_array_or_image_is_replaced(target, word, flag, capsys):
    plain()
    project("project")
    shutil.copytree("in.zarr", "array.zarr")
    Path("array.zarr/notes.txt").write_text("mine")
    write_ome("labelled.zarr", np.stack([STACK] * 2), "0.5")
    zarr.create_group("plate.zarr").create_group("A")
    shutil.copytree("labelled.zarr", "plate.zarr/A/1")
    before = files()
    assert vtv(f"denoise in.zarr -o {target} {QUICK} {flag}") == 1
    line = capsys.readouterr().err
    assert target in line and word in line and "--overwrite" not in line and files() == before


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_an_earlier_result_is_replaced_and_keeps_its_permissions(version):
    zarr.create_group("in.zarr", zarr_format=2 if version == "0.4" else 3)
    for name in "01":
        write_ome(f"in.zarr/{name}", np.stack([STACK] * 2), version)
    assert vtv(f"denoise in.zarr -o out.zarr {COPY}") == 0
    for path in (Path("out.zarr"), *Path("out.zarr").rglob("*")):
        path.chmod(0o2770 if path.is_dir() else 0o660)
    assert vtv(f"denoise in.zarr -o out.zarr {COPY}") == 0
    paths = (Path("out.zarr"), *Path("out.zarr").rglob("*"))
    assert {stat.S_IMODE(x.stat().st_mode) for x in paths} == {0o2770, 0o660}


@pytest.mark.parametrize("opened", [zarr.open_array, da.from_zarr])
def test_tasks_find_a_store_from_any_folder_and_notice_if_it_is_gone(opened, monkeypatch, tmp_path):
    plain()
    lazy = vtv_torch.denoise(opened("in.zarr"), 10, model="gray-small", axes="ZYX")
    sent = cloudpickle.dumps(lazy)
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert near(cloudpickle.loads(sent).compute(), expected())
    (tmp_path / "in.zarr").rename(tmp_path / "unmounted")
    with pytest.raises(FileNotFoundError, match=r"in\.zarr.*: the store is not there"):
        cloudpickle.loads(sent).compute()


def during_the_blocks(monkeypatch, action, after=3):
    """Call ``action`` once, when so many blocks have been written."""
    write, count = levels.write_block, iter(range(10**6))

    def hooked(*arguments):
        if next(count) == after:
            action()
        return write(*arguments)

    monkeypatch.setattr(levels, "write_block", hooked)


def test_the_command_notices_a_store_that_is_gone(monkeypatch, capsys, threads):
    plain()
    threads(1)
    during_the_blocks(monkeypatch, lambda: Path("in.zarr").rename("unmounted"))
    assert vtv(f"denoise in.zarr -o out.zarr {QUICK}") == 1 and not Path("out.zarr").exists()
    one_line(capsys, "in.zarr: the store is not there")


def test_a_second_job_is_refused(monkeypatch, capsys):
    plain()
    zarr.create_array("other.zarr", data=STACK[::-1].copy(), dimension_names="zyx")
    second = []
    during_the_blocks(
        monkeypatch, lambda: second.append(vtv(f"denoise other.zarr -o out.zarr {COPY}"))
    )
    assert vtv(f"denoise in.zarr -o out.zarr {QUICK}") == 0 and second == [1]
    one_line(capsys, "out.zarr", "another job")
    assert near(zarr.open_array("out.zarr")[:], expected())


def interrupt(monkeypatch, line):
    def fail():
        raise OSError("the power is gone")

    with monkeypatch.context() as patch:
        during_the_blocks(patch, fail)
        assert vtv(line) == 1


@pytest.mark.parametrize("change", ["behind a link", "copied back"])
def test_a_changed_input_is_not_resumed(change, monkeypatch, capsys):
    plain(compressors=None)
    if change == "behind a link":
        Path("in.zarr/c").rename("chunks")
        Path("in.zarr/c").symlink_to("../chunks")
    line = f"denoise in.zarr -o out.zarr {QUICK}"
    interrupt(monkeypatch, line)
    chunk = Path("in.zarr/c/0/0/0")
    state = chunk.stat()
    chunk.write_bytes(chunk.read_bytes()[::-1])
    if change == "copied back":
        os.utime(chunk, ns=(state.st_atime_ns, state.st_mtime_ns))
    capsys.readouterr()
    assert vtv(line) == 1
    one_line(capsys, "another input")


def test_a_chunk_behind_a_broken_link_is_not_taken_for_unwritten(capsys):
    plain()
    Path("in.zarr/c/0/0/0").unlink()
    Path("in.zarr/c/0/0/0").symlink_to("not-fetched")
    assert vtv(f"denoise in.zarr -o out.zarr {QUICK}") == 1
    one_line(capsys, "c/0/0/0", "leads nowhere")


@pytest.mark.parametrize("target", ["level.zarr", "level.zarr/new.zarr"])
def test_a_level_that_links_to_the_output_is_not_replaced(target, capsys):
    write_ome("in.zarr", np.stack([STACK] * 2), "0.5")
    Path("in.zarr/s0").rename("level.zarr")
    Path("in.zarr/s0").symlink_to("../level.zarr")
    before = files()
    assert vtv(f"denoise in.zarr -o {target} {QUICK} --overwrite") == 1 and files() == before
    one_line(capsys, "the input in.zarr")


@pytest.mark.parametrize("options", [{}, {"chunks": (2, 16, 16), "shards": (4, 64, 64)}])
def test_a_block_is_on_the_disk_before_it_is_marked(options, monkeypatch, threads):
    plain(**options)
    threads(1)
    flushed, unflushed, fsync, touch = set(), [], os.fsync, Path.touch

    def marking(mark):
        store = next(Path("out.zarr.unfinished").glob("store*"))
        unflushed.append([x for x in store.rglob("*") if x.stat().st_ino not in flushed])
        touch(mark)

    monkeypatch.setattr(os, "fsync", lambda x: (fsync(x), flushed.add(os.fstat(x).st_ino)))
    monkeypatch.setattr(Path, "touch", marking)
    assert vtv(f"denoise in.zarr -o out.zarr {QUICK}") == 0
    assert len(unflushed) > 3 and not any(unflushed)


def test_a_full_disk_is_blamed_on_the_output(capsys):
    plain(chunks=(6, 70, 301), compressors=None)
    assert vtv(f"denoise in.zarr -o warm.zarr {QUICK}") == 0
    capsys.readouterr()
    with files_of_at_most(3000):
        assert vtv(f"denoise in.zarr -o out.zarr {QUICK}") == 1
    assert capsys.readouterr().err.strip() == "vtv: error: out.zarr: File too large"


@pytest.mark.parametrize("side", [10**6, 10**7])
def test_a_store_that_declares_too_much_is_refused(side, capsys):
    store = zarr.create_array("in.zarr", shape=(side,) * 3, chunks=(64,) * 3, dtype="u2")
    assert vtv("denoise in.zarr -o out.zarr") == 1
    one_line(capsys, "in.zarr", "over the limit of 1e+14")
    with pytest.raises(ValueError, match="over the limit"):
        vtv_torch.denoise(store, axes="ZYX")


def test_a_secure_address_without_certificates_names_the_setting(capsys):
    plain()
    assert vtv(f"denoise in.zarr -o out.zarr {QUICK} --scheduler tls://127.0.0.1:1") == 1
    one_line(capsys, "tls://127.0.0.1:1", "distributed.comm.tls")


@pytest.mark.slow
def test_the_recipe_for_slurm_admits_no_stranger(tmp_path):
    """With its scheduler on loopback, and with workers that start in another folder."""
    plain()
    Path("in.zarr").rename("in.ome.zarr")
    (script,) = re.findall(
        r"```bash\n(.*?)```", (ROOT / "docs/large-data.md").read_text("utf-8"), re.S
    )
    stand_ins = f"""
        hostname() {{ echo 127.0.0.1; }}
        srun() {{ cd /; exec "$@"; }}
        vtv() {{
            [ $1 = compile ] && return
            until [ -e go ]; do sleep 0.1; done
            command vtv "$@" {QUICK}
        }}
    """
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    cache = os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache"))
    variables = os.environ | {"HOME": str(tmp_path), "PATH": path, "XDG_CACHE_HOME": cache}
    job = psutil.Popen(["bash", "-c", stand_ins + script], env=variables, start_new_session=True)
    try:
        while not (found := [x for x in tmp_path.glob(".vtv-*/*.json") if x.stat().st_size]):
            assert job.poll() is None
            time.sleep(0.1)
        address = json.loads(found[0].read_text())["address"]
        assert address.startswith("tls://127.0.0.1:")
        own_key = Security.temporary()
        own_key.tls_ca_file = str(found[0].with_name("cert"))  # which is no secret
        for target, security in ((address.replace("tls", "tcp"), None), (address, own_key)):
            with pytest.raises(OSError):
                Client(target, security=security, timeout=2, set_as_default=False)
        Path("go").touch()
        assert job.wait(200) == 0
    finally:
        if job.poll() is None:
            os.killpg(job.pid, signal.SIGKILL)
    assert near(zarr.open_array("out.ome.zarr")[:], expected())
    assert not [*tmp_path.glob(".vtv-*")]
