"""Real noise: what the command does with no option, beside the peers as users call them."""

import contextlib
import functools
import io
import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from skimage import restoration
from skimage.metrics import peak_signal_noise_ratio

import vtv_torch as vtv
from vtv_torch.cli import main
from vtv_torch.io import EXAMPLES, Picture, example_path, read_picture, write_picture
from vtv_torch.io.pairs import paired_files
from vtv_torch.training import simulator

from . import peers
from .common import Data, photos, race
from .table import Table

Method = Callable[[np.ndarray], np.ndarray]
Pair = tuple[np.ndarray, np.ndarray]  # clean and noisy, in 8 bits
SETS = {"CC15": 3, "PolyU": 3, "SIDD/validate": 3, "FMD/validate": 1, "FMD/test": 1}
_SLOW_ON = "CC15"  # the one set that BM3D is run on


def _pixels(path: Path) -> np.ndarray:
    picture = read_picture(path)[0]
    return picture.colors[0, ..., 0] if picture.is_gray() else picture.colors[0]


def _bytes(image: torch.Tensor) -> np.ndarray:
    return (image.clamp(0, 1) * 255).round().byte().permute(1, 2, 0).squeeze(-1).numpy()


def real_sets(data: Data) -> dict[str, list[Pair]]:
    if data.root is None:
        torch.manual_seed(0)
        shots = [simulator.camera(photo[:, :256, :256]) for photo in photos(3)[: data.limit]]
        return {"simulated": [(_bytes(clean), _bytes(noisy)) for clean, noisy in shots]}
    files = {n: paired_files(data.root / n / "clean", data.root / n / "noisy") for n in SETS}
    return {
        name: [(_pixels(clean), _pixels(noisy)) for clean, noisy in pairs[: data.limit]]
        for name, pairs in files.items()
    }


def _command(pixels: np.ndarray, options: tuple[str, ...] = ()) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        source, target = Path(folder, "in.bmp"), Path(folder, "out.bmp")
        picture = Picture(np.atleast_3d(pixels)[None], "gray" if pixels.ndim == 2 else "rgb")
        write_picture(source, [picture])
        if main(["denoise", str(source), "-o", str(target), *options]):
            raise RuntimeError("vtv denoise failed")
        return read_picture(target)[0].pixels.reshape(pixels.shape)


def _estimate(pixels: np.ndarray) -> tuple[float, int | None]:
    axis = -1 if pixels.ndim == 3 else None
    return restoration.estimate_sigma(pixels / 255, average_sigmas=True, channel_axis=axis), axis


def _nl_means(pixels: np.ndarray) -> np.ndarray:
    sigma, axis = _estimate(pixels)
    settings = {"h": 0.8 * sigma, "sigma": sigma, "channel_axis": axis}
    return 255 * restoration.denoise_nl_means(pixels / 255, 5, 6, **settings)


def _wavelets(pixels: np.ndarray) -> np.ndarray:
    color = {"channel_axis": -1, "convert2ycbcr": True} if pixels.ndim == 3 else {}
    return 255 * restoration.denoise_wavelet(pixels / 255, **color)


def _opencv(pixels: np.ndarray) -> np.ndarray:
    import cv2

    cv2.setNumThreads(1)
    if pixels.ndim == 2:
        return cv2.fastNlMeansDenoising(pixels)
    return cv2.fastNlMeansDenoisingColored(pixels[..., ::-1].copy())[..., ::-1]


def _bm3d(pixels: np.ndarray) -> np.ndarray:
    image = torch.from_numpy(np.atleast_3d(pixels) / 255).permute(2, 0, 1)
    return _bytes(peers.bm3d(image, _estimate(pixels)[0]))


def _score(result: np.ndarray, clean: np.ndarray) -> float:
    with np.errstate(divide="ignore"):
        return peak_signal_noise_ratio(
            clean.astype(float), np.clip(result, 0, 255.0), data_range=255
        )


def _mean(method: Method, pairs: list[Pair]) -> str:
    return f"{statistics.mean(_score(method(noisy), clean) for clean, noisy in pairs):.2f}"


def real_noise(data: Data) -> list[Table]:
    sets = real_sets(data)
    methods: dict[str, Method] = {
        "noisy": lambda pixels: pixels,
        "`vtv denoise`": _command,
        "`vtv denoise --sigma auto`": functools.partial(_command, options=("--sigma", "auto")),
        "scikit-image non-local means": _nl_means,
        "scikit-image wavelets": _wavelets,
        "OpenCV non-local means": _opencv,
    }
    rows = [[name, *(_mean(f, pairs) for pairs in sets.values())] for name, f in methods.items()]
    if peers.HAS_BM3D and _SLOW_ON in sets:
        rows.append(["CBM3D", _mean(_bm3d, sets[_SLOW_ON]), *[""] * (len(sets) - 1)])
    if data.label(_SLOW_ON) == _SLOW_ON:
        rows.append(["CBM3D (published)", "37.70", *[""] * (len(sets) - 1)])
    method = (
        f"dB on {data.label('8-bit pairs')}, with no method given the noise level. scikit-image's"
        " non-local means and CBM3D get the level that its `estimate_sigma` finds; the wavelets and"
        " OpenCV run at their defaults. CBM3D is slow, and ran on one set. `CC15` and `FMD/test`"
        " are test sets, though `FMD/test` showed a fault in telling mosaics; the others guided the"
        " training. `color-real` was trained on other"
        " scenes of SIDD's validation set, and only parts of SIDD, PolyU and FMD are used, so only"
        " `CC15` is comparable with published figures."
    )
    return [Table("Real noise", method, [["", *sets], *rows])]


def no_harm(data: Data) -> list[Table]:
    sets = {"scikit-image's examples": [_pixels(example_path(x)) for x in EXAMPLES[: data.limit]]}
    for name, channels in (("Set12", 1), ("BSD68", 1), ("CBSD68", 3)) if data.root else ():
        sets[data.label(name)] = [_bytes(image) for image in data.images(name, channels)]
    rows = [["", "clean, median", "clean, worst", "σ = 10", "σ = 25"]]
    for name, images in sets.items():
        kept = [min(_score(vtv.denoise(image), image), 99) for image in images]
        rows.append([name, f"{statistics.median(kept):.1f}", f"{min(kept):.1f}"])
        for sigma in (10, 25):
            random, gains = np.random.default_rng(0), []
            for clean in images:
                noisy = np.rint(random.normal(clean, sigma)).clip(0, 255).astype(np.uint8)
                blind, given = (_score(vtv.denoise(noisy, s), clean) for s in (None, sigma))
                gains.append(blind - given)
            rows[-1].append(f"{statistics.mean(gains):+.2f}")
    method = (
        "The default on 8-bit pictures. Clean ones are scored against themselves, in dB. With white"
        " noise, the figure is the mean gain over `gray` or `color` when that is given σ."
    )
    return [Table("Clean pictures and white noise", method, rows)]


def real_time(data: Data) -> list[Table]:
    rows = [["", "white model, ms", "real model / white", "`denoise` / its layer"]]
    for name, channels in (("gray", 1), ("color", 3)):
        real = vtv.VTVSplitBregman.from_pretrained(f"{name}-real")
        for side, rounds in ((256, 15), (512, 7), (2048, 1)):
            image = photos(channels)[0].repeat(1, 4, 4)[:, :side, :side]
            image = (image + 0.04 * torch.randn_like(image)).clamp(0, 1)
            pixels = _bytes(image)
            calls = {
                "white": functools.partial(vtv.denoise, pixels, model=name),
                "real": functools.partial(vtv.denoise, pixels),
            }
            alone = {"layer": functools.partial(real, image)} if side < 1000 else {}
            ms = race(calls | alone, data.limit or rounds)
            cover = f"{ms['real'] / ms['layer']:.2f}" if alone else ""
            ratio = f"{ms['real'] / ms['white']:.2f}"
            rows.append([f"{name}, {side}²", f"{ms['white']:.0f}", ratio, cover])
    method = "`vtv_torch.denoise` on an 8-bit array, with the noise measured. The largest is tiled."
    return [Table("Time of the real-noise models", method, rows)]
