"""Bad input gets an error that names the argument and says what is accepted."""

import warnings

import pytest
import torch

from vtv_torch import VTVSplitBregman
from vtv_torch.functional import split_bregman

NAN, INF = float("nan"), float("inf")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lam": -1}, "lam must be finite and at least 0"),
        ({"lam": [0.1] * 8 + [NAN]}, "lam must be finite"),
        ({"lam": 0, "learnable": True}, "lam must be finite and above 0"),
        ({"lam": [0.1] * 4}, r"lam must be a number, one per filter \(9,\)"),
        ({"lam": torch.ones(3, 9), "iterations": 4}, r"\(4, 9\).*got shape \(3, 9\)"),
        ({"lam": "big"}, "lam must be a number"),
        ({"gamma": 0}, "gamma must be finite and above 0"),
        ({"gamma": INF}, "gamma must be finite"),
        ({"iterations": 0}, "iterations must be an integer of at least 1"),
        ({"iterations": 2.5}, "iterations must be an integer"),
        ({"tol": -1.0}, "tol must be a finite number above 0"),
        ({"update": "fast"}, "update must be one of 'exact', 'simplified'"),
        ({"boundary": "zero"}, "boundary must be one of 'open', 'periodic'"),
        ({"backend": "cuda"}, "backend must be one of 'auto'"),
        ({"filters": "haar"}, "filters must be one of .*'linear'"),
        ({"filters": torch.ones(3, 3)}, r"filters must .* \(m, h, w\)"),
        ({"filters": torch.full((1, 3, 3), NAN)}, "filters must be finite"),
        ({"filter_size": 2}, "filter_size must be at least"),
        ({"gate": 4, "gate_window": 4}, "gate_window must be odd"),
        ({"color": True, "channels": 4}, "channels must be 3"),
        ({"learnable": "no"}, "learnable must be one of"),
        ({"task": "upscale"}, "task must be one of"),
        ({"scales": 2}, "more than one scale needs learnable"),
        ({"coarse_iterations": 2}, "coarse_iterations needs more than one scale"),
        ({"coarse_iterations": 0}, "coarse_iterations must"),
        ({"chroma_filters": 3, "color": True}, "chroma_filters needs learnable"),
        ({"chroma_filters": 3, "learnable": True, "task": "denoise"}, "needs color=True"),
        ({"chroma_filters": 4, "learnable": True, "task": "denoise", "color": True}, "divide"),
        ({"chroma_filters": 0}, "chroma_filters"),
        ({"meter": 8}, "a meter needs learnable=True"),
        ({"trained_range": (3, 1)}, r"trained_range must be \(black, white\)"),
    ],
)
def test_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        VTVSplitBregman(**arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"image": torch.ones(8, 8, dtype=torch.uint8)}, "floating-point.*uint8.*denoise"),
        ({"image": torch.ones(8, 8).numpy()}, "floating-point tensor.*denoise"),
        ({"data_range": 0}, "data_range must be a finite number above 0"),
        ({"image": torch.ones(8)}, r"image must have shape \(..., H, W\)"),
        ({"sigma": -0.1}, "sigma must be finite and at least 0"),
        ({"sigma": torch.tensor([0.1, NAN])}, "sigma must be finite"),
        ({"sigma": torch.ones(3)}, "sigma must be a number, one per sample"),
        ({"sigma": torch.ones(2, 1, 4, 4)}, "sigma must be a number, one per sample"),
        ({"sigma": "guess"}, "sigma must be .*'auto'"),
        ({"kernel": torch.tensor([[1.0, -1.0]])}, "kernel sums to zero"),
        ({"kernel": torch.tensor([[1.0, INF]])}, "kernel must be finite"),
        ({"kernel": torch.ones(3)}, r"kernel must be \(h, w\)"),
        ({"kernel": torch.ones(5, 3, 3)}, "kernel must be .* one per sample"),
        ({"kernel": torch.ones(9, 3)}, "no larger than the image"),
        ({"mask": torch.ones(8, 8, dtype=torch.bool)}, r"mask must be \(H, W\)"),
        ({"mask": torch.full((8, 9), 0.5)}, "mask must be boolean"),
    ],
)
def test_calls(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        VTVSplitBregman()(**{"image": torch.rand(2, 1, 8, 9)} | arguments)


def test_channels_last_is_warned_of():
    with pytest.warns(UserWarning, match="looks channels-last"):
        VTVSplitBregman()(torch.rand(20, 30, 3))
    with pytest.raises(ValueError, match="looks channels-last"):
        VTVSplitBregman(color=True)(torch.rand(20, 30, 3))
    with warnings.catch_warnings(action="error"):
        VTVSplitBregman()(torch.rand(2, 64, 4, 4))


def test_other_entry_points():
    image = torch.rand(2, 1, 8, 9)
    with pytest.raises(ValueError, match="equation must be one of 13, 17"):
        VTVSplitBregman.from_paper("denoise", 14)
    with pytest.raises(ValueError, match=r"image must have shape \(..., 3, H, W\)"):
        VTVSplitBregman(color=True)(image)
    with pytest.raises(ValueError, match=r"gamma must be .*not a map"):
        split_bregman(image, 0.1, torch.ones(2, 1, 8, 9))
    with pytest.raises(ValueError, match=r"lam must be a number, \(9,\)"):
        split_bregman(image, torch.ones(4))
