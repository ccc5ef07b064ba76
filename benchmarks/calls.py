"""The calls that people wait for: the first one, a photograph, a stack, and an exported model."""

import functools
import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from skimage.restoration import denoise_tv_chambolle

import vtv_torch as vtv

from .common import Data, photos, race
from .dncnn import dncnn
from .processes import ROOT, checkout_worker
from .real import real_sets
from .table import Table
from .volumes import noisy_scan, scans_of


def _command(checkout: Path, folder: Path, *line: str) -> None:
    """In a new process, with an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        names = {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": cache, "XDG_CACHE_HOME": cache}
        environment = {k: v for k, v in os.environ.items() if k != "OMP_NUM_THREADS"} | names
        command = [sys.executable, "-P", "-m", "vtv_torch", *line]
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)


def _photograph(data: Data) -> np.ndarray:
    """1100×1500, from the noisy crops of one camera at one setting."""
    crops = itertools.cycle(noisy for _, noisy in next(iter(real_sets(data).values()))[:3])
    rows, columns = 1100 // len(next(crops)) + 1, 1500 // len(next(crops)) + 1
    whole = np.vstack([np.hstack([*itertools.islice(crops, columns)]) for _ in range(rows)])
    return whole[:1100, :1500]


def calls(data: Data) -> list[Table]:
    if data.baseline is None:
        return []
    checkouts, rounds = {"old": data.baseline, "new": ROOT}, data.limit or 5
    photograph, found = _photograph(data), {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        noisy = np.random.default_rng(0).normal(255 * photos(1)[0][0].numpy(), 15).clip(0, 255)
        Image.fromarray(noisy.astype(np.uint8)).save(folder / "in.png")
        scan = [*scans_of(data).values()][-1]
        wide = np.pad(scan, [(0, 0), (0, 160), (0, 160)], "symmetric")
        np.savez(folder / "x", photo=photograph, stack=noisy_scan(scan), wide=noisy_scan(wide))
        for title, line in {
            "`vtv denoise` on 512², with an empty cache, on two cores": "denoise in.png -o out.png"
            " --overwrite",
            "`vtv --help`": "--help",
        }.items():
            runs = {
                key: functools.partial(_command, path, folder, *line.split())
                for key, path in checkouts.items()
            }
            found[title] = race(runs, min(rounds, 3))
        with checkout_worker(data.baseline) as old, checkout_worker(ROOT) as new:
            for worker in (old, new):
                worker.time(f"import numpy, vtv_torch; x = dict(numpy.load({name!r} + '/x.npz'))")
                worker.time(
                    "A = vtv_torch.operators.Fourier(torch.rand(256, 256) < 0.3, real=True)"
                )
                worker.time("y, wide = A(torch.rand(256, 256)), x['wide']")
                worker.time("gray = Layer.from_pretrained('gray', backend='torch')")
            for title, code in {
                "`gray` on the torch path, 321×481": "gray(torch.rand(1, 321, 481), 0.1)",
                "`denoise` on 64×96×96, no σ": "vtv_torch.denoise(x['stack'], axes='ZYX')",
                "the same on 64×256×256": "vtv_torch.denoise(wide, axes='ZYX')",
                "`reconstruct` on MRI of 256², given σ": "vtv_torch.reconstruct(y, A, 0.01)",
                "`denoise` on a camera's 1100×1500": "vtv_torch.denoise(x['photo'])",
            }.items():
                each = {"old": old, "new": new}.items()
                found[title] = race({k: functools.partial(w.time, code) for k, w in each}, rounds)
    rows = [["", "the last release, ms", "now, ms", "time / its"]]
    for title, ms in found.items():
        rows.append([title, *(f"{x:.0f}" for x in ms.values()), f"{ms['new'] / ms['old']:.2f}"])
    return [Table("Calls beside the last release", "The two take turns.", rows)]


def photograph_time(data: Data) -> list[Table]:
    photograph = _photograph(data)
    methods = {
        "scikit-image TV": lambda: denoise_tv_chambolle(photograph, 0.05, channel_axis=-1),
        "`denoise`": lambda: vtv.denoise(photograph),
        '`model="color-real"`': lambda: vtv.denoise(photograph, model="color-real"),
    }
    ms = race(methods, data.limit or 5)
    rows = [["", "ms", "time / TV's"]]
    rows += [[name, f"{x:.0f}", f"{x / ms['scikit-image TV']:.2f}"] for name, x in ms.items()]
    method = f"1100×1500, put together from the first noisy crops of {data.label('CC15')}."
    return [Table("Time of a photograph", method, rows)]


def exported(data: Data) -> list[Table]:
    import onnxruntime

    image, options = torch.rand(1, 1, 321, 481), onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    gray, runs = vtv.VTVSplitBregman.from_pretrained("gray"), dict[str, Any]()
    models = {
        "DnCNN in ONNX Runtime": (dncnn(1)["channels first"].get_submodule("noise"), ()),
        "`gray` in ONNX Runtime": (gray, (torch.tensor([0.1]),)),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (model, rest) in models.items():
            path, sides = Path(folder, f"{len(runs)}.onnx"), ({2: "h", 3: "w"}, *[None] * len(rest))
            example = torch.rand(1, 1, 64, 96), *rest
            torch.onnx.export(model.eval(), example, path, dynamic_shapes=sides, verbose=False)
            session = onnxruntime.InferenceSession(path, options)
            slots = zip(session.get_inputs(), (image, *rest), strict=True)
            runs[name] = functools.partial(session.run, None, {x.name: y.numpy() for x, y in slots})
        plain = vtv.VTVSplitBregman.from_pretrained("gray", backend="torch")
        runs["`gray` on the torch path"] = functools.partial(plain, image, 0.1)
        runs["`gray` in the CPU kernels"] = functools.partial(gray, image, 0.1)
        ms = race(runs, data.limit or 7)
    rows = [["", "ms", "times faster than DnCNN"]]
    rows += [[k, f"{x:.0f}", f"{ms['DnCNN in ONNX Runtime'] / x:.1f}"] for k, x in ms.items()]
    method = "At 321×481. Both files have dynamic sides, and were exported at another size."
    return [Table("Exported models", method, rows)]
