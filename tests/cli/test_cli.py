"""The commands: results, batches, and what happens when something is wrong."""

import csv
import errno
import io
import os
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from vtv_torch import VTVSplitBregman, denoise, kernels
from vtv_torch.cli import main
from vtv_torch.io import read_image, read_picture

from ..helpers import DATA, close, needs_data, noisy, photo, psnr


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()


def save(image, path):
    pixels = (image.clamp(0, 1) * 255).round().byte().permute(1, 2, 0).squeeze(-1)
    Image.fromarray(pixels.numpy()).save(path)
    return read_image(path)


def vtv(line):
    try:
        return main(line.split())
    except SystemExit as stop:
        return stop.code


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("channels", "option", "name"),
    [
        (1, "", "gray"),
        (3, "", "color"),
        (3, "--model color-small", "color-small"),
        (1, "--model mine", "mine"),
    ],
)
def test_denoise_is_the_model(channels, option, name):
    VTVSplitBregman(0.01).save_pretrained("mine")
    f = save(noisy(photo(channels), 0.1), "a.png")
    assert vtv(f"denoise a.png -o b.png --sigma 25 {option}") == 0
    expected = VTVSplitBregman.from_pretrained(name)(f, 25 / 255, data_range=1).clamp(0, 1)
    close(read_image("b.png"), expected.detach(), 0.51 / 255)


@pytest.mark.parametrize(
    ("option", "kernel"),
    [
        ("--motion 9,30", kernels.motion_kernel(9, 30)),
        ("--gaussian 1.5", kernels.gaussian_kernel(1.5)),
    ],
)
def test_deblur(option, kernel, capsys):
    scene = photo(3)
    clean, f = (
        kernels.trim(scene, kernel),
        save(noisy(kernels.blur(scene, kernel), 2 / 255), "a.png"),
    )
    assert vtv(f"deblur a.png -o b.png {option}") == 0
    assert psnr(read_image("b.png"), clean) > psnr(f, clean) + 3
    assert float(capsys.readouterr().out.split()[-2]) == pytest.approx(2, rel=0.15)


def test_inpaint_fills_white_and_compare_shows_both():
    clean, missing = photo(3), torch.rand(1, 96, 128) > 0.7
    f = save(torch.where(missing, 1, clean), "a.png")
    save(missing.float(), "mask.png")
    assert vtv("inpaint a.png -o b.png --mask mask.png --compare") == 0
    assert psnr(read_image("b.png"), clean) > 33
    close(read_image("b.compare.png"), torch.cat([f, read_image("b.png")], dim=-1), 0)


def test_tiles_change_nothing_visible():
    save(noisy(photo(1, 200, 300), 0.1), "a.png")
    for level in ("", "--sigma auto"):
        line = f"denoise a.png --overwrite {level} -o"
        assert vtv(f"{line} whole.png") == vtv(f"{line} tiled.png --tile 128") == 0
        assert psnr(read_image("tiled.png"), read_image("whole.png")) > 55


@pytest.mark.parametrize(("channels", "name"), [(1, "gray"), (3, "color")])
def test_the_default_finds_the_noise_and_auto_takes_it_for_white(channels, name):
    f = save(noisy(photo(channels), 0.1), "a.png")
    found = denoise((255 * f).round().byte()) / 255
    for option, expected in (
        ("", found),
        ("--sigma auto", VTVSplitBregman.from_pretrained(name)(f, "auto").clamp(0, 1)),
    ):
        assert vtv(f"denoise a.png -o b.png --overwrite {option}") == 0
        close(read_image("b.png"), expected.detach(), 0.51 / 255)


@pytest.mark.parametrize("folds", [False, True])
def test_outputs_that_differ_in_case_collide_where_the_file_system_says(folds, monkeypatch, capsys):
    from vtv_torch.cli import outputs

    save(photo(), "a.png"), save(photo(), "in/A.png")
    assert outputs._folds_case(Path("out/a.png").resolve()) == Path("A.PNG").exists()
    monkeypatch.setattr(outputs, "_folds_case", lambda path: folds)
    assert vtv("denoise a.png in/A.png -o out --overwrite --model fixed") == folds
    assert Path("out").exists() != folds
    assert ("output of both" in capsys.readouterr().err) == folds


def test_a_console_that_lacks_the_letters(monkeypatch):
    save(photo(), "写真.png")
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert vtv("train --help") == vtv("denoise 写真.png -o in/写真.png --model fixed") == 0
    assert vtv("evaluate --model fixed --data in --sigma 5") == 0
    assert vtv("denoise 無.png -o b.png") == 1


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".webp", ".bmp", ".tif", ".npy"])
def test_a_batch_goes_on_past_a_truncated_file(suffix, capsys):
    good, bad = Path("in/z.png"), Path(f"in/bad{suffix}")
    image = save(noisy(photo(3), 0.1), good)
    np.save(bad, image.numpy()) if suffix == ".npy" else save(image, bad)
    bad.write_bytes(bad.read_bytes()[: bad.stat().st_size // 2])
    Path("in/notes.txt").write_text("stray")
    assert vtv("denoise in -o out --model fixed") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert str(bad) in line and list(Path("out").iterdir()) == [Path("out/z.png")]


def test_a_tiff_that_lost_pages_is_not_taken_for_whole():
    with tifffile.TiffWriter("a.tif") as file:
        for _ in range(4):
            file.write(np.ones((32, 32), np.uint8), metadata=None)
    os.truncate("a.tif", Path("a.tif").stat().st_size // 2)
    assert vtv("denoise a.tif -o b.tif") == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("denoise none.png -o b.png", "none.png: No such file"),
        ("denoise png.jpg -o b.png", "png.jpg: named as JPEG, but holds PNG"),
        ("denoise a.png -o b.gif", "b.gif: the suffix must be"),
        ("denoise a.png -o a.png", "a.png: exists already; --overwrite"),
        ("denoise a.png -o b.png --sigma -1", "--sigma: must be a finite number"),
        ("denoise a.png -o b.png --sigma nan", "--sigma: must be a finite number"),
        ("denoise a.png -o b.png --strength -1", "--strength: must be a finite number"),
        ("denoise a.png -o b.png --axes ZYX", "a.png: axes must have one letter for each"),
        ("evaluate --data in", "--model and a number for --sigma are required"),
        ("evaluate --data in --degraded .", "png.jpg: has 0 partners"),
        ("denoise a.png -o b.png --model grey", "grey: neither a weights file"),
        ("denoise a.png -o b.png --model color", "a.png: the model takes 3 channels"),
        ("denoise a.png -o b.png --max-megapixels 0.001", "a.png: 0.012288 megapixels is over"),
        ("denoise a.png in/a.png -o out", "output of both a.png and in/a.png"),
        ("denoise a.png small.png -o b.png", "several inputs need a folder"),
        ("denoise a.png -o a.png/b.png", "b.png: "),
        ("deblur a.png -o b.png --motion 5 --kernel-size 9", "not allowed with argument --motion"),
        ("deblur a.png -o b.png --motion 9,x", "--motion: must be LENGTH"),
        ("deblur small.png -o b.png --kernel a.png", "small.png: the kernel, 128×96, is larger"),
        ("deblur a.png -o small.png --kernel small.png --overwrite", "would replace another input"),
        ("inpaint a.png -o b.png --mask small.png", "a.png: the mask is 9×8"),
        ("evaluate --model gray --data none --sigma 5", "none: No such file"),
        ("reproduce --data in", "01.png: No such file"),
        ("reproduce --images nowhere", "nowhere: No such file"),
    ],
)
def test_a_failure_is_one_line_and_changes_no_file(line, message, capsys):
    for path in ("a.png", "in/a.png"):
        save(photo(), path)
    save(torch.rand(1, 8, 9).round(), "small.png")
    Path("png.jpg").write_bytes(Path("a.png").read_bytes())
    before = files()
    assert vtv(line) not in (0, None)
    (printed,) = capsys.readouterr().err.splitlines()
    assert message in printed and files() == before


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_full_disk_or_an_interrupt_leaves_the_old_file(fault, monkeypatch):
    save(noisy(photo(), 0.1), "a.png")
    before = files()

    def fail(descriptor):
        raise fault

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fail)
        assert vtv("denoise a.png -o a.png --overwrite") != 0
    assert files() == before
    assert vtv("denoise a.png -o a.png --overwrite") == 0
    assert files().keys() == before.keys() and files() != before


def test_evaluate(capsys):
    clean = save(photo(), "in/a.png")
    save(photo(3), "in/b.png")
    assert vtv("evaluate --model fixed --data in --sigma 25 --csv t.csv") == 0
    first, second, mean = csv.DictReader(Path("t.csv").read_text().splitlines())
    expected = psnr(VTVSplitBregman()(noisy(clean, 25 / 255), 25 / 255), clean)
    assert float(first["psnr"]) == pytest.approx(expected, abs=0.15)
    assert float(first["input_psnr"]) == pytest.approx(20.17, abs=0.15)
    assert float(mean["psnr"]) == pytest.approx(
        (float(first["psnr"]) + float(second["psnr"])) / 2, abs=2e-3
    )
    assert 0.6 < float(first["ssim"]) < 1 and mean["psnr"] in capsys.readouterr().out
    assert vtv("evaluate --model fixed --data in --sigma 25 --csv t.csv") == 1


def test_evaluate_on_pairs_scores_what_denoise_writes():
    Path("noisy").mkdir()
    clean = save(photo(3), "in/a.png")
    f = save(noisy(clean, 0.05), "noisy/a.tif")
    assert (
        vtv("evaluate --data in --degraded noisy --csv t.csv")
        == vtv("denoise noisy/a.tif -o b.png")
        == 0
    )
    row, _ = csv.DictReader(Path("t.csv").read_text().splitlines())
    assert float(row["input_psnr"]) == pytest.approx(psnr(f, clean), abs=0.01)
    assert float(row["psnr"]) == pytest.approx(psnr(read_image("b.png"), clean), abs=0.01)


@pytest.mark.slow
def test_reproduce_without_data(capsys):
    assert vtv("reproduce --draws 1") == 0
    assert "not the paper's images" in capsys.readouterr().out
    assert len(list(Path("reproduction").glob("*.png"))) == 4
    assert "| camera | 20." in Path("reproduction/tables.md").read_text("utf-8")


@needs_data
@pytest.mark.slow
def test_reproduce_sets_the_papers_figures_beside_ours(capsys):
    assert main(["reproduce", "--draws", "1", "--data", str(DATA)]) == 0
    printed = capsys.readouterr().out
    assert all(
        text in printed for text in ("/ 30.63", "/ 141.34", "with our kernels", "another copy")
    )


def test_reproduce_on_a_folder(capsys):
    save(photo(3, 37, 50), "in/a.png"), save(photo(1, 40, 33), "in/b.png")
    assert vtv("reproduce --images in") == 0
    lines = Path("reproduction/tables.md").read_text("utf-8").splitlines()
    assert "| 2 pictures | degraded | SB | DTCWT | LCHMM | l0-WF | (13) | (17) | gray |" in lines
    shares = next(x for x in lines if "best on" in x).replace("%", "").split("|")[3:9]
    assert sum(map(int, shares)) == 100


def test_demo():
    assert vtv("demo") == 0
    assert Image.open("demo/restored.compare.png").size == (1024, 512)


def test_a_missing_extra_is_named(monkeypatch, capsys):
    for name in [
        n for n in sys.modules if n.startswith(("vtv_torch.training", "vtv_torch.cli.train"))
    ]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "lightning.pytorch", None)
    assert vtv("train --config x.yaml") == 1
    assert "pip install '.[train]'" in capsys.readouterr().err


def test_the_line_says_what_was_removed_and_the_residual_holds_it(capsys):
    before = save(noisy(photo(3, 64, 64), 0.05), "a.png")
    assert vtv("denoise a.png -o b.png --residual") == 0
    residual = tifffile.imread("b.residual.tif")
    expected = 255 * (before - read_image("b.png")).permute(1, 2, 0)
    assert residual.dtype == np.float32 and np.allclose(residual, expected, atol=1e-3)
    level = np.sqrt((residual**2).mean())
    assert capsys.readouterr() == (f"a.png -> b.png: removed {level:.4g}\n", "")


@pytest.mark.parametrize("name", ["a.nii.gz", "a.npy", "a.tif"])
def test_the_residual_of_a_stack_has_its_shape(name):
    stack = np.random.default_rng(0).normal(500, 30, (5, 24, 32)).astype(np.uint16)
    np.save("in.npy", stack)
    assert vtv(f"denoise in.npy -o {name} --strength 0 --axes ZYX") == 0
    assert vtv(f"denoise {name} -o b{name} --residual --sigma 30") == 0
    source, result, residual = (
        read_picture(x)[0].stored() for x in (name, f"b{name}", f"ba.residual{name[1:]}")
    )
    np.testing.assert_array_equal(residual, source - result.astype(np.float32))


def test_the_command_says_when_it_found_nothing(capsys):
    save(noisy(photo(1, 8, 64), 0.05), "a.png")
    assert vtv("denoise a.png -o b.png") == 0
    out, err = capsys.readouterr()
    assert "removed 0" in out and "too thin to measure" in err and "--sigma overrides" in err


def test_noise_from_one_file_serves_others(capsys):
    frame = noisy(photo(1, 96, 96), 0.05)
    save(frame, "whole.png"), save(frame[:, :8], "in/thin.png"), save(frame, "in/same.png")
    save(photo(3, 32, 32), "in/rgb.png")
    assert vtv("denoise in -o out --noise-from whole.png") == 1
    assert "rgb.png: the noise profile was measured on 1 channel" in capsys.readouterr().err
    assert vtv("denoise whole.png -o alone.png") == 0
    assert torch.equal(read_image("out/same.png"), read_image("alone.png"))
    assert (read_image("out/thin.png") - read_image("in/thin.png")).std() > 0.03
    assert vtv("denoise in -o other --noise-from whole.png --sigma 3") == 2
    assert vtv("denoise in/same.png -o whole.png --noise-from whole.png --overwrite") == 1


@pytest.mark.parametrize("flag", ["stripes", "rician"])
def test_options_give_the_functions_pixels(flag):
    random = np.random.default_rng(0)
    image = abs(random.normal(50 * photo(1, 64, 64)[0], 5) + random.normal(0, 4, (64, 1)))
    np.save("a.npy", image)
    assert vtv(f"denoise a.npy -o b.npy --{flag}") == 0
    np.testing.assert_array_equal(np.load("b.npy"), denoise(image, **{flag: True}))
    assert abs(np.load("b.npy") - denoise(image)).mean() > 0.3
