"""Kernels from text, arrays and pictures."""

import codecs
import json

import numpy as np
import pytest
import torch
from PIL import Image

from vtv_torch.io import read_kernel, read_kernel_values

from ..helpers import close

KERNEL = torch.tensor([[1.0, 2.5, 0.0], [0.5, 4.0, 2.0]])


@pytest.mark.parametrize(
    "data",
    [
        b"1 2.5 0\n0.5 4 2",
        b"1,2.5,0\r\n0.5,4,2\r\n\r\n",
        b"1, 2.5, 0,\r.5, 4, 2,\r",
        b"1;2,5;0\n0,5;4;2\n",
        b"1\t2,5\t0\n0,5\t4\t2\n",
        b'"1","2,5","0"\n"0,5","4","2"\n',
        b"# blur\n1.0e+00 2.5E0 0  # top\n5e-1 4 2\n",
        b"[[1, 2.5, 0],\n [0.5, 4, 2]]",
        b"k = [1 2.5 0; 0.5 4 2];",
        "Unsch\xe4rfe\n1 2.5 0\n0.5 4 2\n".encode("cp1252"),
        codecs.BOM_UTF8 + b"1|2.5|0\n0.5|4|2",
        "1\t2.5\t0\r\n0.5\t4\t2\r\n".encode("utf-16"),
        "1 2.5 0\n0.5 4 2".encode("utf-16-be"),
    ],
)
def test_kernels_as_text(data, tmp_path):
    (tmp_path / "k.txt").write_bytes(data)
    close(read_kernel(tmp_path / "k.txt"), KERNEL / 10)


def test_kernels_as_arrays_and_pictures(tmp_path):
    np.save(tmp_path / "k.npy", KERNEL.numpy()[None])
    Image.fromarray((KERNEL * 50).byte().numpy()).convert("RGBA").save(tmp_path / "k.PNG")
    for name in ("k.npy", "k.PNG"):
        close(read_kernel(tmp_path / name), KERNEL / 10)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no numbers"),
        ("1 2\n3", "line 2 has 1"),
        ("1 x\n3 4", "'x' is not"),
        ("#REF!,1\n2,3", "'#REF!' is not"),
        ("about 1,2\n3,4", "'about' is not|'about 1' is not"),
        ("1 -1", "sums to zero"),
        ("1 nan", "not finite"),
    ],
)
def test_bad_kernels(text, message, tmp_path):
    (tmp_path / "k.txt").write_text(text)
    with pytest.raises(ValueError, match=rf"k\.txt: .*({message})"):
        read_kernel(tmp_path / "k.txt")


def table(rows, separator=","):
    return "\n".join(separator.join(map(str, row)) for row in rows)


SHARES = np.array([[0.05, 0.1, 0.0, 0.05], [0.1, 0.4, 0.1, 0.0], [0.0, 0.1, 0.05, 0.05]])
COUNTS = np.rint(20 * SHARES).astype(int)


def indexed(values, first=0, quote=""):
    return [[f"{quote}{n}{quote}", *row] for n, row in enumerate(values.tolist(), first)]


@pytest.mark.parametrize(
    "text",
    [
        table([range(4), *SHARES.tolist()]),  # pandas, with index=False
        table([range(4), *(7 * SHARES).tolist()]),
        table([["", *range(4)], *indexed(COUNTS)]),  # pandas
        table([["", *range(4)], *indexed(COUNTS)], "   "),  # pandas, printed
        table(indexed(SHARES)),  # pandas, with header=False
        table([['""', *(f'"V{n}"' for n in "1234")], *indexed(COUNTS, 1, '"')]),  # R's write.csv
        table([[f'"V{n}"' for n in "1234"], *indexed(COUNTS, 1, '"')], " "),  # R's write.table
        table([[0, *range(-2, 2)], *indexed(SHARES, -1)], ";").replace(".", ","),
        json.dumps(SHARES.tolist(), indent=2),
        np.array2string(SHARES, max_line_width=14),
    ],
)
def test_labels_and_line_breaks_are_not_weights(text, tmp_path):
    (tmp_path / "k.csv").write_text(text)
    close(read_kernel(tmp_path / "k.csv"), torch.tensor(SHARES).float())


@pytest.mark.parametrize(
    ("rows", "name"), [([range(4), *COUNTS.tolist()], "row"), (indexed(COUNTS, 1), "column")]
)
def test_what_may_be_labels_or_weights_is_refused(rows, name, tmp_path):
    (tmp_path / "k.csv").write_text(table(rows))
    with pytest.raises(ValueError, match=rf"k\.csv: its first {name}, .* may be labels"):
        read_kernel(tmp_path / "k.csv")


@pytest.mark.parametrize("rows", [[[1, 2, 1], [2, 4, 2]], [[1, 2, 3]], [[0, 1], [1, 0]]])
def test_weights_may_count_up_by_chance(rows, tmp_path):
    (tmp_path / "k.csv").write_text(table(rows))
    np.testing.assert_array_equal(read_kernel_values(tmp_path / "k.csv"), rows)


@pytest.mark.parametrize("shape", [(7, 7), (5, 7, 7)])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json(shape, encoding, tmp_path):
    kernel = np.random.default_rng(0).random(shape)
    for value in (kernel.tolist(), {"name": "a // b", "shape": shape, "psf": kernel.tolist()}):
        (tmp_path / "k.json").write_text(json.dumps(value, indent=1), encoding)
        np.testing.assert_array_equal(read_kernel_values(tmp_path / "k.json"), kernel)
