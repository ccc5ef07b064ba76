"""A microscope's PSF: from its optics, from a bead, or on other voxels."""

import microscPSF.microscPSF as peer
import numpy as np
import pytest
import tifffile
from scipy import ndimage, special

import vtv_torch as vtv
from vtv_torch.arrays.psf import prepare_kernel, resampled
from vtv_torch.cli import main
from vtv_torch.kernels import gaussian_kernel, microscope_psf

from ..helpers import blobs, decibels

VOXEL = (0.2, 0.1, 0.1)
PSF = microscope_psf(1.4, 520, VOXEL, confocal=True).numpy()
SCENE = 100 + 2000 * blobs(18, 40, 40).numpy()
STACK = np.random.default_rng(0).poisson(ndimage.convolve(SCENE, PSF)).astype(np.uint16)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, values, voxel):
    sizes = {f"PhysicalSize{axis}": side for axis, side in zip("ZYX", voxel, strict=True)}
    tifffile.imwrite(name, values, ome=True, metadata={"axes": "ZYX", **sizes})


@pytest.mark.parametrize(("na", "index"), [(0.5, 1.0), (1.2, 1.33), (1.3, 1.515)])
@pytest.mark.parametrize("confocal", [False, True])
def test_it_is_gibson_and_lannis_with_matched_indices(na, index, confocal):
    dx, dz = 0.02 / na, 0.2 * index / na**2
    optics = peer.m_params | {"NA": na, "M": 1e4, "ni0": index, "ni": index, "ns": index}
    expected = peer.gLXYZFocalScan(optics, dx, 61, dz * np.arange(-10, 11), wvl=0.52) ** (
        1 + confocal
    )
    ours = microscope_psf(
        na, 520, (dz, dx, dx), immersion=index, confocal=confocal, shape=(21, 61, 61)
    )
    np.testing.assert_allclose(ours / ours.max(), expected / expected.max(), atol=0.01)


def test_a_plane_is_the_airy_pattern_summed_over_each_pixel():
    fine = (np.arange(11 * 21) - 115) * 0.15 / 21
    radius = 2 * np.pi * 0.8 / 0.6 * np.hypot(fine[:, None], fine) + 1e-9
    airy = ((special.j1(radius) / radius) ** 2).reshape(11, 21, 11, 21).sum((1, 3))
    ours = microscope_psf(0.8, 600, (0.15, 0.15), immersion=1.0, shape=(11, 11))
    np.testing.assert_allclose(ours, airy / airy.sum(), atol=0.002)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"na": 1.4, "immersion": 1.33}, "below the immersion's index"),
        ({"na": 0}, "na must"),
        ({"wavelength": 0.52}, "wavelength is in nm"),
        ({"immersion": 0.5}, "immersion is a refractive index"),
        ({"spacing": (200, 65, 65)}, "spacing is in µm"),
        ({"spacing": (2e-7, 1e-7, 1e-7)}, "is spacing in µm"),
        ({"spacing": 0.1}, "spacing is"),
        ({"shape": (5, 5)}, "shape needs"),
    ],
)
def test_optics_that_cannot_exist(arguments, message):
    with pytest.raises(ValueError, match=message):
        microscope_psf(**{"na": 1.4, "wavelength": 520, "spacing": VOXEL} | arguments)


def test_the_command_takes_the_voxel_from_the_file(capsys):
    write("a.tif", STACK, VOXEL)
    tifffile.imwrite("plain.tif", STACK)
    optics = ["--na", "1.4", "--wavelength", "520", "--confocal"]
    assert main(["deblur", "a.tif", "-o", "b.tif", *optics]) == 0
    assert "0.2×0.1×0.1 µm" in capsys.readouterr().err
    expected = vtv.deblur(STACK, PSF, axes="ZYX", spacing=VOXEL)
    assert np.array_equal(tifffile.imread("b.tif"), expected)
    assert main(["deblur", "plain.tif", "-o", "c.tif", *optics]) == 1
    assert "--spacing" in capsys.readouterr().err
    assert main(["deblur", "plain.tif", "-o", "c.tif", *optics, "--spacing", "0.2,0.1,0.1"]) == 0
    assert np.array_equal(tifffile.imread("c.tif"), expected)
    assert main(["deblur", "a.tif", "-o", "d.tif", "--na", "1.4"]) == 1
    assert "--wavelength" in capsys.readouterr().err


@pytest.mark.parametrize("ratios", [(1.8, 1, 1), (0.5, 0.7, 0.7), (2, 1.5, 1.5)])
def test_resampling(ratios):
    widths = np.array([3.0, 2.0, 2.0])
    kernel = resampled(gaussian_kernel([*widths])[None], ratios)[0].numpy()
    for axis, offsets in enumerate(np.indices(kernel.shape)):
        width = np.sqrt((kernel * (offsets - kernel.shape[axis] // 2) ** 2).sum())
        assert width == pytest.approx(widths[axis] / ratios[axis], rel=0.04)


def test_the_command_resamples_a_psf_on_other_voxels(capsys):
    write("a.tif", STACK, VOXEL)
    write(
        "k.tif", microscope_psf(1.4, 520, (0.08, 0.1, 0.1), confocal=True).numpy(), (0.08, 0.1, 0.1)
    )
    assert main(["deblur", "a.tif", "-o", "b.tif", "--kernel", "k.tif"]) == 0
    assert "resampled" in capsys.readouterr().err
    best = decibels(vtv.deblur(STACK, PSF, axes="ZYX", spacing=VOXEL), SCENE)
    assert decibels(tifffile.imread("b.tif"), SCENE) > best - 0.3


@pytest.mark.parametrize("background", [0, 100])
@pytest.mark.parametrize("shift", [(3, 0, 0), (-1, 2, 5), (1, -4), (0, 1)])
def test_a_bead_is_centred(shift, background):
    bead = np.pad(gaussian_kernel([2.0, 1.2, 1.2][-len(shift) :]).numpy(), 8)
    bead = np.roll(3000 * bead / bead.max(), shift, range(bead.ndim))
    bead = np.random.default_rng(0).normal(bead + background, background / 30)
    kernel = prepare_kernel(bead)[0].numpy().squeeze()
    np.testing.assert_allclose(
        ndimage.center_of_mass(kernel), np.array(kernel.shape) // 2, atol=0.1
    )


def test_a_shake_keeps_its_origin():
    path = np.roll(np.pad(vtv.kernels.motion_kernel(9, 30).numpy(), 6), (2, -3), (0, 1))
    np.testing.assert_allclose(prepare_kernel(path)[0], path, atol=1e-7)


@pytest.mark.parametrize("model", [None, "fixed"])
def test_a_psf_that_is_deeper_than_the_stack(model):
    result = vtv.deblur(STACK[6:14], np.pad(PSF, ((4, 4), (0, 0), (0, 0))), axes="ZYX", model=model)
    assert decibels(result, SCENE[6:14]) > decibels(STACK[6:14], SCENE[6:14]) + 1


def test_pages_that_are_alike_get_a_note(capsys):
    unrelated = np.stack([np.roll(np.rot90(STACK[i], i), 7 * i, 0) for i in range(0, 18, 3)])
    for pages, expected in ((STACK[:6], True), (unrelated, False)):
        tifffile.imwrite("a.tif", pages, metadata=None)
        assert main(["denoise", "a.tif", "-o", "b.tif", "--sigma", "30", "--overwrite"]) == 0
        assert ("--axes ZYX" in capsys.readouterr().err) == expected


@pytest.mark.parametrize(("na", "index"), [(0.75, 1.0), (0.95, 1.0), (1.33, 1.515), (1.45, 1.515)])
def test_the_aperture_tells_air_from_oil(na, index):
    assert microscope_psf(na, 520, VOXEL).equal(microscope_psf(na, 520, VOXEL, immersion=index))


@pytest.mark.parametrize("na", [1.0, 1.2, 1.3])
def test_an_aperture_of_several_media_needs_the_immersion(na, capsys):
    with pytest.raises(ValueError, match="as immersion"):
        microscope_psf(na, 520, VOXEL)
    assert main(["deblur", "a.tif", "-o", "b.tif", "--na", str(na), "--wavelength", "520"]) == 1
    assert "--immersion" in capsys.readouterr().err
