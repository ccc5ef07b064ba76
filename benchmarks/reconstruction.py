"""`reconstruct` with its defaults on MRI, enlarging, demosaicing and CT."""

import functools
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from vtv_torch import kernels, reconstruct
from vtv_torch.io import read_image
from vtv_torch.operators import Bayer, Downsample, Fourier, Linear, Matrix

from .common import Data, add_noise, photos, psnr
from .table import Table

_LUMA = torch.tensor([65.481, 128.553, 24.966])[:, None, None] / 255  # of YCbCr, less its offset
_WEIGHTS = (3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1)


class _Trial(NamedTuple):
    data: Tensor
    operator: Any
    baseline: Tensor
    score: Callable[[Tensor], float]
    sigma: float | None = None


def _score(clean: Tensor, border: int, luma: bool, restored: Tensor) -> float:
    pair = [x.clamp(0, 1) for x in (restored, clean)]
    pair = [(x * _LUMA).sum(0, keepdim=True) for x in pair] if luma else pair
    return psnr(*(F.pad(x, [-border] * 4) for x in pair))


def _mri(data: Data, percent: int) -> Iterator[_Trial]:
    for clean in data.images("Brain50/images"):
        if data.root is None:
            clean, radius = clean[:, :256, :256], torch.linspace(-1, 1, 256).square()
            mask = torch.rand(256, 256) * (radius[:, None] + radius).sqrt() < percent / 200
        else:
            mask = read_image(data.root / "Brain50" / f"mask{percent}.png")[0] > 0.5
        A = Fourier(mask, real=True)
        yield _Trial(A(clean), A, A.adjoint(A(clean)), functools.partial(_score, clean, 0, False))


def _enlarging(data: Data, factor: int) -> Iterator[_Trial]:
    for clean in data.images("Set5", 3):
        height, width = (side // factor * factor for side in clean.shape[1:])
        clean, A = clean[:, :height, :width], Downsample(factor)
        small = (A(clean).clamp(0, 1) * 255).round() / 255
        bicubic = F.interpolate(small[None], (height, width), mode="bicubic", antialias=True)[0]
        yield _Trial(small, A, bicubic, functools.partial(_score, clean, factor, True))


def _demosaicing(data: Data, name: str = "Kodak24", sigma: float = 0) -> Iterator[_Trial]:
    A, tent = Bayer(), torch.outer(*[torch.tensor([1.0, 2, 1])] * 2).expand(3, 1, 3, 3)
    for clean in data.images(name, 3):
        sums = (A.adjoint(A(x)) for x in (clean, torch.ones_like(clean)))
        total, count = (F.conv2d(x, tent, padding=1, groups=3) for x in sums)
        mosaic, score = add_noise([A(clean)], sigma)[0], functools.partial(_score, clean, 10, False)
        yield _Trial(mosaic, A, total / count, score, sigma or None)


def _ct(data: Data) -> Iterator[_Trial]:
    import deepinv
    import nibabel

    slices = photos(1)[:2]
    if data.root is not None:
        scan: Any = nibabel.load(data.root / "volumes" / "CT_pitch.nii.gz")
        volume = torch.from_numpy(scan.get_fdata()).float().permute(2, 1, 0)
        slices = [volume[len(volume) * k // 3][None] / volume.max() for k in (1, 2)]
    physics = deepinv.physics.Tomography(30, 128, normalize=True)
    for image in slices[: data.limit]:
        clean = F.interpolate(image[None], (128, 128), mode="bilinear", antialias=True)
        sinogram = physics.A(clean)
        sinogram = sinogram + 0.002 * torch.randn_like(sinogram)
        score = functools.partial(_score, clean, 0, False)
        yield _Trial(sinogram, physics, physics.fbp(sinogram), score, 0.002)


def _run(method: Callable[[_Trial], Tensor], trials: list[_Trial]) -> tuple[float, float]:
    """The mean dB and seconds."""
    start = time.perf_counter()
    results = [method(trial) for trial in trials]
    seconds = (time.perf_counter() - start) / len(trials)
    return statistics.mean(x.score(u) for x, u in zip(trials, results, strict=True)), seconds


def reconstruction(data: Data) -> list[Table]:
    torch.manual_seed(0)
    tasks = {
        "Brain50, 20%": (_mri(data, 20), "zero-filled", "ISTA-Net+ 38.70"),
        "Brain50, 40%": (_mri(data, 40), "zero-filled", "ISTA-Net+ 42.65"),
        "Set5, ×2": (_enlarging(data, 2), "bicubic", "TNRD 36.86"),
        "Set5, ×3": (_enlarging(data, 3), "bicubic", "TNRD 33.18"),
        "Set5, ×4": (_enlarging(data, 4), "bicubic", "TNRD 30.85"),
        "Kodak24, Bayer": (_demosaicing(data), "bilinear", "IRCNN 40.29, DPIR 42.68"),
        "CT_pitch, 30 views": (_ct(data), "FBP", ""),
    }
    rows = [
        ["dB", "baseline", '`model="fixed"`', "`reconstruct`", "its seconds", "others' figures"]
    ]
    for name, (generated, kind, others) in tasks.items():
        trials = list(generated)
        plain = _run(lambda x: x.baseline, trials)[0]
        fixed = _run(
            lambda x: reconstruct(x.data, x.operator, x.sigma or 0, model="fixed"), trials
        )[0]
        ours, seconds = _run(lambda x: reconstruct(x.data, x.operator, x.sigma), trials)
        scores = f"{kind} {plain:.2f}", f"{fixed:.2f}", f"{ours:.2f}", f"{seconds:.1f}"
        rows.append([name if data.is_whole else data.label(name), *scores, others * data.is_whole])
    method = (
        "MRI: exact data under radial masks, with `real=True`. Enlarging: the small pictures are"
        " rounded to 8 bits, and the score is of luma, less a border of the factor. Demosaicing:"
        " less a border of 10; `color` was trained on these pictures, and the published figures are"
        " of the uncropped set. CT: the slices at a third and two thirds of the validation scan, at"
        " 128², under deepinv's `Tomography(30, 128, normalize=True)` with σ = 0.002. Elsewhere"
        " `reconstruct` is given no `sigma`, and `fixed` is given 0. ISTA-Net+ is"
        " trained for each mask on brains of this kind. Others' figures were not run here."
    )
    return [Table("Inverse problems", method, rows)]


def _operators(side: int) -> dict[str, tuple[int, int, Any]]:
    """The channels and the side of the image, and the operator."""
    import deepinv

    at = torch.linspace(-0.5, 0.5, side)
    lines = ((torch.rand(side) < 0.32) | (at.abs() < 0.06)).expand(side, side)
    y, x = torch.meshgrid(at, at, indexing="ij")
    places = ((0.5, 0), (-0.5, 0), (0, 0.5), (0, -0.5))
    coils = torch.stack(
        [(2j * (a * x - b * y) - 3 * (y - a) ** 2 - 3 * (x - b) ** 2).exp() for a, b in places]
    )
    blur = functools.partial(kernels.blur, kernel=kernels.gaussian_kernel(1.6))
    small, rows = side // 2, 2 * (side // 2) ** 2 // 5
    return {
        "MRI, 40% of the lines": (1, side, Fourier(lines)),
        "the same, 4 coils": (1, side, Fourier(lines, coils / coils.norm(dim=0))),
        "CT, 30 views": (1, small, deepinv.physics.Tomography(30, small, normalize=True)),
        "enlarging ×2": (1, side, Downsample(2)),
        "demosaicing": (3, side, Bayer()),
        "a blur through `Linear`": (1, side, Linear(blur, (1, side, side))),
        "random projections, 40%": (
            1,
            small,
            Matrix(torch.randn(rows, small**2) / rows**0.5, (1, small, small)),
        ),
    }


def _of_real_part(clean: Tensor, restored: Tensor) -> float:
    return psnr(restored.real, clean)


def unknown_noise(data: Data) -> list[Table]:
    torch.manual_seed(0)
    levels, scenes = (0.01, 0.03, 0.08), data.images("CBSD68", 3)[::17]
    rows = [["dB lost at σ =", *map(str, levels), "times as long"]]
    for name, (channels, side, A) in _operators(128 if data.limit is None else 32).items():
        rows.append([name])
        seconds = []
        for sigma in levels[: data.limit]:
            trials = []
            for scene in scenes:
                square = (
                    scene[None, :, :256, :256]
                    if channels == 3
                    else scene.mean(0)[None, None, :256, :256]
                )
                clean = F.interpolate(square, side, mode="bilinear", antialias=True)
                exact = getattr(A, "A", A)(clean)
                noise = (
                    torch.randn_like(exact)
                    * (exact != 0)
                    * (sigma * (1 + exact.is_complex()) ** 0.5)
                )
                trials.append(
                    _Trial(exact + noise, A, clean, functools.partial(_of_real_part, clean), sigma)
                )
            given, peer = _run(lambda x: reconstruct(x.data, x.operator, x.sigma), trials)
            found, own = _run(lambda x: reconstruct(x.data, x.operator), trials)
            rows[-1].append(f"{given - found:.2f}")
            seconds.append(own / peer)
        rows[-1] += [""] * (len(levels) - len(seconds)) + [f"{statistics.median(seconds):.1f}"]
    method = (
        f"`reconstruct` with no `sigma`, beside itself given the true one, on {len(scenes)} of"
        f" {data.label('CBSD68')}: 256² reduced to 128², or to 64² for CT and random projections."
    )
    return [Table("Inverse problems with no σ", method, rows)]


def trained(data: Data) -> list[Table]:
    """The models of two configs are not shipped, and are measured if they lie in ``runs``."""
    tasks = [
        (
            f"{name}, Bayer, σ = {sigma}",
            "demosaic",
            [*_demosaicing(data, name, sigma / 255)][::every],
        )
        for name, every in (("Set5", 1), ("CBSD68", 6))
        for sigma in (0, 10)
    ]
    for name, run, trials in (
        ("Set5, ×3", "upscale", _enlarging(data, 3)),
        ("Brain50, 20%", "mri", _mri(data, 20)),
    ):
        if (path := Path("runs", run, "weights.safetensors")).is_file():
            tasks.append((f"{name}, `{run}.yaml`", str(path), list(trials)))
    rows = [["dB", "`reconstruct`'s default", "the trained model", "its share of the time"]]
    for name, model, some in tasks:
        calls = [functools.partial(_with_model, x) for x in (None, model)]
        _run(calls[1], some[:1])
        (default, peer), (ours, seconds) = (_run(call, some) for call in calls)
        rows.append([name, f"{default:.2f}", f"{ours:.2f}", f"{seconds / peer:.2f}"])
    method = (
        "Scored as the inverse problems are, but given σ. The mosaics take the shipped `demosaic`,"
        f" and every sixth picture of {data.label('CBSD68')}; neither model was trained on these"
        " sets. The other models are what their configs give in 15 minutes on one core."
    )
    return [Table("Trained for an operator", method, rows)]


def _with_model(model: str | None, trial: _Trial) -> Tensor:
    return reconstruct(trial.data, trial.operator, trial.sigma or 0, model=model)


def _deepinv_tv(weight: float, trial: _Trial) -> Tensor:
    from deepinv import optim, physics

    A = trial.operator
    wrapped = physics.LinearPhysics(
        lambda x, **_: torch.view_as_real(A(x)), lambda y, **_: A.adjoint(torch.view_as_complex(y))
    )
    terms = {"prior": optim.TVPrior(n_it_max=20), "data_fidelity": optim.L2()}
    settings = {"stepsize": 1.0, "lambda": weight, "a": 3}
    solver = optim.optim_builder("FISTA", max_iter=100, params_algo=settings, **terms)
    return solver(torch.view_as_real(trial.data[None]), wrapped)[0]


def _sigpy_wavelets(weight: float, trial: _Trial) -> Tensor:
    from sigpy.mri.app import L1WaveletRecon

    data, mask = trial.data.numpy(), trial.operator.mask.float().numpy()
    coil = torch.ones_like(trial.data).numpy()
    image = L1WaveletRecon(data, coil, weight, weights=mask, show_pbar=False).run()
    return torch.from_numpy(image).real[None]


def beside_peers(data: Data) -> list[Table]:
    trials = list(_mri(data, 20))[::5]
    methods: dict[str, Callable[[_Trial], Tensor]] = {
        "`reconstruct`": functools.partial(_with_model, None),
        '`model="fixed"`': functools.partial(_with_model, "fixed"),
    }
    for name, peer in (("deepinv's TV", _deepinv_tv), ("SigPy's ℓ1 wavelets", _sigpy_wavelets)):
        calls = {f"{name}, weight {x:g}": functools.partial(peer, x) for x in _WEIGHTS}
        methods |= [max(calls.items(), key=lambda x: _run(x[1], trials[::4])[0])]
    for method in methods.values():
        method(trials[0])
    results = {name: _run(method, trials) for name, method in methods.items()}
    ours = results["`reconstruct`"][1]
    rows = [[k, f"{db:.2f}", f"{s:.2f}", f"{s / ours:.2f}"] for k, (db, s) in results.items()]
    text = (
        f"Every fifth slice of {data.label('Brain50')}, at 20%, with `sigma=0`. Each peer runs 100"
        " accelerated proximal steps, at the best of six weights from 0.0003 to 0.1 on three of"
        " these slices. deepinv's have 20 inner steps each. SigPy cannot be told that the image is"
        " real, and is scored on its real part."
    )
    return [Table("MRI beside peers", text, [["", "dB", "seconds", "time / ours"], *rows])]
