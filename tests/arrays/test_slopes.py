"""Holes in terrain, and holes across edges."""

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from skimage.restoration import inpaint_biharmonic

import vtv_torch as vtv
from vtv_torch.arrays.methods.slopes import thin_plate

Y, X = np.mgrid[:128, :160]
HOLES = (np.hypot(Y - 40, X - 50) < 14) | (np.hypot(Y - 85, X - 110) < 9)
TERRAIN = 900 + 4000 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=Y.shape), 9)


@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_terrain_is_filled_as_well_as_by_a_biharmonic(dtype):
    voids = np.where(HOLES, -9999, TERRAIN).astype(dtype)
    ours, peer = vtv.inpaint(voids, HOLES), inpaint_biharmonic(voids.astype(float), HOLES)
    assert np.linalg.norm((ours - TERRAIN)[HOLES]) < 1.1 * np.linalg.norm((peer - TERRAIN)[HOLES])
    assert np.array_equal(ours[~HOLES], voids[~HOLES])
    assert np.array_equal(vtv.inpaint(da.from_array(voids, 64), HOLES).compute(), ours)


def test_an_edge_stays_sharp():
    step = np.where(X + 0.3 * Y > 62, 200.0, 40.0) + 0.1 * Y
    np.testing.assert_array_equal(*(vtv.inpaint(step, HOLES, model=x)[:70] for x in (None, "gray")))


def test_a_thin_plate_continues_a_plane_past_the_frame_and_deep_into_a_hole():
    plane, free = (2.0 * X - 3 * Y)[..., None], (X > 70) & (Y < 90)
    given = np.where(free[..., None], 0, plane)
    given[100:110, 80:90] = np.nan
    assert abs(thin_plate(given, free) - plane)[free].max() < 2
