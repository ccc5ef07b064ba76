"""The manual's recipes for MRI and CT, from raw arrays that are simulated here."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data, transform

from ..helpers import ROOT, decibels
from ..test_documents import blocks


@pytest.mark.slow
def test_the_recipes_find_the_coils_the_axis_and_the_noise(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random, clean = np.random.default_rng(0), transform.resize(data.shepp_logan_phantom(), (96, 96))
    y, x = np.mgrid[-48:48, -48:48]
    coils = np.exp([(a * y + b * x) * (1 + 1j) / 60 for a, b in ((1, 0), (-1, 0), (0, 1), (0, -1))])
    images = np.fft.ifftshift(clean * coils / np.linalg.norm(coils, axis=0), (1, 2))
    kspace = np.fft.fftshift(np.fft.fft2(images, norm="ortho"), (1, 2))
    kspace += random.normal(0, 0.01, (*kspace.shape, 2)) @ [1, 1j]
    sampled = (np.hypot(y, x) < 12) | (random.random(y.shape) < 0.3)
    np.savez("kspace.npz", kspace=(kspace * sampled).astype(np.complex64))
    degrees = np.arange(180, dtype=np.float32)
    sinogram = ndimage.shift(transform.radon(np.pad(clean, 16), degrees).T, (0, -6.3), order=1)
    sinogram += random.normal(0, 0.1, sinogram.shape)
    np.savez("tooth.npz", sinogram=sinogram.astype(np.float32), degrees=degrees)

    names = {}
    for _, code in blocks(ROOT / "docs" / "inverse-problems.md", "py"):
        exec(code, names)

    filled = names["operators"].Fourier(names["sampled"]).adjoint(names["kspace"]).norm(dim=0)
    assert decibels(names["brain"].numpy(), clean) > decibels(filled.numpy(), clean) + 6
    assert names["axis"] == pytest.approx(64 - 6.3, abs=0.1)
    small = transform.downscale_local_mean(np.pad(clean, 16), 2)
    plain = names["ct"].fbp(names["views"].T[None, None])[0, 0]
    ours, plain = (image.numpy() / 2 for image in (names["tooth"], plain))
    assert decibels(ours, small) > decibels(plain, small) + 1
