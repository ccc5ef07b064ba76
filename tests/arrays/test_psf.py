"""Kernels as people have them."""

import warnings

import numpy as np
import pytest
import torch
from scipy import ndimage

import vtv_torch as vtv
from vtv_torch import kernels
from vtv_torch.arrays.psf import prepare_kernel
from vtv_torch.cli import main
from vtv_torch.training.degradations import BLURS, random_kernel

from ..helpers import as_array, close, decibels, photo

SHAPES = {
    "gaussian": kernels.gaussian_kernel(1.5),
    "disc": kernels.defocus_kernel(3),
    "line": kernels.motion_kernel(9, 30),
    "row": kernels.motion_kernel(7),
}


def blurred(kernel, channels=1):
    clean = as_array(photo(channels, 64, 80))
    planes = zip(
        np.atleast_3d(clean).T,
        np.broadcast_to(np.atleast_3d(kernel).T, (channels, *kernel.shape[1::-1])),
        strict=True,
    )
    image = np.stack([ndimage.convolve(x, k / k.sum()) for x, k in planes]).T.squeeze()
    return clean, image + np.random.default_rng(0).normal(0, 0.005, image.shape)


def centred(kernel, shape):
    pads = [
        (n // 2 - m // 2, n - m - (n // 2 - m // 2))
        for n, m in zip(shape, kernel.shape, strict=True)
    ]
    return np.pad(kernel, pads)


@pytest.mark.parametrize("shape", [(15, 15), (16, 21), (64, 80)])
@pytest.mark.parametrize("name", SHAPES)
def test_an_origin_in_the_corner(name, shape):
    stored = np.fft.ifftshift(centred(SHAPES[name].numpy(), shape))
    mended = prepare_kernel(stored)[0].numpy()
    np.testing.assert_allclose(centred(mended, shape), np.fft.fftshift(stored), atol=1e-6)


@pytest.mark.parametrize(
    ("offset", "noise", "shift"), [(100, 2, 0), (2000, 10, 0), (0, 5, 0), (100, 0, 0), (100, 2, 12)]
)
@pytest.mark.parametrize("name", ["gaussian", "line"])
def test_a_measured_bead(name, offset, noise, shift):
    kernel = SHAPES[name].numpy()
    bead = np.roll(
        centred(3000 * kernel / kernel.max(), (91, 91)), shift, 0
    )  # wider than the picture
    bead = np.rint(bead + np.random.default_rng(1).normal(offset, noise, bead.shape))
    clean, image = blurred(kernel)
    with pytest.warns(UserWarning, match="background of .*kernel_as_is"):
        ours = vtv.deblur(image, bead, 0.005)
    assert decibels(ours, clean, 1) > decibels(vtv.deblur(image, kernel, 0.005), clean, 1) - 1


def test_a_kernel_for_each_colour():
    each = np.dstack([centred(kernels.gaussian_kernel(s).numpy(), (13, 13)) for s in (2, 0.7, 1.4)])
    clean, image = blurred(each, 3)
    result = vtv.deblur(image, each, 0.005)
    for c in range(3):
        assert (
            decibels(result[..., c], clean[..., c]) > decibels(image[..., c], clean[..., c]) + 1.5
        )
    assert np.array_equal(vtv.deblur(image, np.moveaxis(each, -1, 0), 0.005), result)
    with pytest.raises(ValueError, match="the picture is not RGB"):
        vtv.deblur(image[..., 0], each)


def fine_kernels():
    r = np.hypot(*np.mgrid[-10:11, -10:11])
    yield from (random_kernel([kind], size).numpy() for kind in BLURS for size in (9, 15, 29) * 6)
    yield from (
        kernels.motion_kernel(n, angle).numpy() for n in (2, 5, 21) for angle in (0, 45, 135, 100)
    )
    yield from (np.exp(-(r**2) / (2 * s**2)) for s in (1, 4, 9))  # wide ones are cut off high
    yield from (1 / (1 + r**2), np.sinc(r / 3) ** 2, 1.0 * (abs(r - 9) < 1), np.ones((11, 11)))
    yield from (np.rint(255 * np.exp(-(r**2) / 30)), np.ones((1, 9)), np.eye(7), np.ones((2, 2)))
    yield from (
        np.array([[1.0, 0, 0, 0, 1]]),
        np.array([[3.0, 1, 0.5, 1, 3]]),
        np.array([[5.0, 3, 2]]),
    )
    yield from (np.exp(-np.arange(9.0) / 3)[None], np.array([[1.0, 1, 1], [1, 4, 1], [1, 1, 1]]))


def test_a_kernel_that_is_fine_is_not_altered():
    for kernel in fine_kernels():
        close(
            prepare_kernel(kernel)[0],
            torch.from_numpy(kernel / kernel.sum()).float(),
            1e-7,
        )


def test_the_command_says_what_it_did_and_can_be_told_not_to(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    kernel = SHAPES["gaussian"].numpy()
    image, stored = blurred(kernel)[1], np.fft.ifftshift(kernel)
    np.save("a", image), np.save("k", stored)
    line = ["deblur", "a.npy", "--kernel", "k.npy", "--sigma", "0.005", "-o"]
    assert main([*line, "b.npy"]) == main([*line, "c.npy", "--kernel-as-is"]) == 0
    (note,) = capsys.readouterr().err.splitlines()
    assert "k.npy" in note and "corner" in note and "--kernel-as-is" in note
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(np.load("b.npy"), vtv.deblur(image, kernel, 0.005), atol=1e-4)
        assert np.array_equal(np.load("c.npy"), vtv.deblur(image, stored, 0.005, kernel_as_is=True))
