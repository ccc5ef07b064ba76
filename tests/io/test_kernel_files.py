"""Kernels from text, arrays and pictures."""

import codecs

import numpy as np
import pytest
import torch
from PIL import Image

from vtv_torch.io import read_kernel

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
