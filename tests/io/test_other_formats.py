"""The manual's recipes, on files that the formats' own libraries write."""

import h5py
import numpy as np
import pydicom
import pydicom.data
import rawpy
import tifffile
from astropy.io import fits

import vtv_torch

from ..arrays.test_noise_kinds import mosaic, scene
from ..helpers import ROOT, decibels
from ..test_documents import blocks


def write_dng(path, counts):
    identity = [x for i in range(9) for x in (int(i % 4 == 0), 1)]
    tags = [
        (33421, "H", 2, (2, 2)),  # CFARepeatPatternDim
        (33422, "B", 4, (0, 1, 1, 2)),  # CFAPattern
        (50706, "B", 4, (1, 4, 0, 0)),  # DNGVersion
        (50717, "I", 1, 4095),  # WhiteLevel
        (50721, "2i", 9, identity),  # ColorMatrix1
        (50728, "2I", 3, (1, 1) * 3),  # AsShotNeutral
    ]
    tifffile.imwrite(path, counts.astype(np.uint16), photometric=32803, extratags=tags)


def developed(path):
    with rawpy.imread(path) as raw:
        return raw.postprocess(use_camera_wb=True).astype(float)


def test_the_recipes_denoise_and_keep_the_rest(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random, clean = np.random.default_rng(0), scene("astronaut", gray=True)
    light = 200 * (mosaic(scene("astronaut"), "RGGB") / 255) ** 2.2
    write_dng("photo.dng", 16 * random.poisson(light))
    write_dng("clean.dng", 16 * light)
    field = random.normal(clean, 15).astype(np.float32)
    field[:4] = np.nan
    fits.writeto("field.fits", field, fits.Header({"OBJECT": "M67"}))
    scan = pydicom.dcmread(pydicom.data.get_testdata_file("CT_small.dcm", download=False))
    scan.save_as("slice.dcm")
    with h5py.File("movie.h5", "x") as file:
        file["frames"] = frames = random.poisson(clean / 8, (3, *clean.shape)).astype(np.uint16)

    ((_, code),) = blocks(ROOT / "docs" / "denoising.md", "py")  # which needs these files
    exec(code, names := {"np": np, "vtv": vtv_torch})

    truth = developed("clean.dng")
    assert decibels(names["photo"], truth) > decibels(developed("photo.dng"), truth) + 2
    result, header = fits.getdata("field-clean.fits", header=True)
    assert header["OBJECT"] == "M67" and np.isnan(result[:4]).all()
    assert decibels(result[4:], clean[4:]) > decibels(field[4:], clean[4:]) + 5
    derived = pydicom.dcmread("slice-clean.dcm")
    assert derived.SOPInstanceUID != scan.SOPInstanceUID
    assert 2 < (derived.pixel_array - scan.pixel_array).std() < 30
    with h5py.File("movie-clean.h5") as file:
        assert decibels(file["frames"][:], clean / 8) > decibels(frames, clean / 8) + 5
