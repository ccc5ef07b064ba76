"""Fit the perceptrons that weigh the evidence: ``evidence.py DATA gray|mosaic|color COUNT``.

Each picture is denoised under every description of its noise. The perceptron then learns the
description, and the share of its change, that leave the least error. Fit ``gray`` first, since
one description of colour is three grey pictures.
"""

import functools
import multiprocessing
import sys
import warnings
from itertools import count
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from PIL import Image
from torch import Tensor

sys.path.insert(0, str(Path(__file__).parent.parent))

from benchmarks.simulation.draws import Sources, draw
from benchmarks.simulation.scenes import (
    KINDS,
    colored_drawing,
    ct_slice,
    drawing,
    log_uniform,
    raw_frame,
    scene,
)
from vtv_torch.arrays import noise_kinds
from vtv_torch.arrays.methods import Denoising
from vtv_torch.arrays.planning import cases_of
from vtv_torch.arrays.request import Request
from vtv_torch.arrays.tiles import Tiler
from vtv_torch.arrays.wrapping import Wrapped, named
from vtv_torch.common.defaults import SHIPPED
from vtv_torch.estimation import evidence
from vtv_torch.training import simulator
from vtv_torch.training.draws import seeded

FIRST_SEED = 10**6  # apart from the draws that the benchmarks score
FORMS = {"gray": ["grey"], "mosaic": ["mosaic"], "color": ["colour"] * 2 + ["tinted", "stains"]}
PAIRS = {"gray": ["FMD/validate"], "color": ["SIDD/train", "SIDD/validate", "PolyU"]}
# The shares of instruments' pairs and of clean pictures. The rest are draws.
SHARES = {"gray": (0.07, 0.2), "color": (0.3, 0.18), "mosaic": (0.15, 0)}
WIDE, TEXTURES = 0.3, 30  # a share of the draws; and a number of photographs
GRAINY = {"gray": 0.0, "mosaic": 0.0, "color": 0.15}  # of the draws, which must have a grain
ALIASED = 0.2  # of the clean pictures, which are halved with no filter
PERCEPTRONS, UNITS = 8, 96
# The steps; the jitter on the features, in their own spread; and the weight of a clean picture.
FITS = {"gray": (4000, 0.15, 1.5), "mosaic": (3000, 0.3, 0.0), "color": (12000, 0.25, 1.0)}
OF_A_PAIR = 3.0  # the weight of an instrument's pair, beside that of a draw
HEAT = 0.6  # on the entropy, in dB
HARMLESS = 10 ** (-45 / 10)  # a squared error that a clean picture may have at little cost
HARM = 3.0  # the further weight of a loss against the input


@functools.cache
def sources_of(root: Path) -> Sources:
    """The photographs with the most fine detail serve as textures too."""

    def detail(path: Path | str) -> float:
        pixels = np.array(Image.open(path).convert("L").reduce(2), float)
        return float(np.median(abs(np.diff(np.diff(pixels, 2, 0), 2, 1))))

    photos, textures = Sources.of(root, final=False)
    return Sources(photos, [*[*textures] * 5, *map(Path, sorted(photos, key=detail)[-TEXTURES:])])


def pair(root: Path, name: str, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, int]:
    """A picture ``(H, W[, 3])``, its truth, each pixel's weight, its span, and its kind."""
    random, sources = np.random.default_rng([seed, 1]), sources_of(root)
    kind = int(np.searchsorted(np.cumsum(SHARES[name]), random.random()))
    side = round(log_uniform(random, 96 if kind == 0 else 48, 224 if kind == 1 else 256))
    if kind == 2:
        form, largest = str(random.choice(FORMS[name])), 320 if seed % 4 == 0 else 160
        is_raw = name == "mosaic" and random.random() < 0.5  # most mosaics are photographs
        largest, kinds = largest + 96 * is_raw, ["photograph"] if is_raw else KINDS
        is_wide, word = random.random() < WIDE, "grain" * (random.random() < GRAINY[name])
        cases = (draw(n, sources, form, largest, is_wide, kinds) for n in count(seed, 10**10))
        case = next(x for x in cases if word in x.words)
        # Half of the weight goes by the noise, or a lamp's would hide that of all the rest.
        variance = case.variance.at(case.truth[0]).squeeze() + 1e-30
        even = 1 / (variance + np.quantile(variance, 0.8))
        weights = 1 / variance.mean() + even / (even * variance).mean()
        inside = case.inside.reshape(case.inside.shape + (1,) * (weights.ndim - 2))
        return case.as_given()[0], case.truth[0].squeeze(), weights * inside, case.span, kind
    if kind == 1 and name == "gray" and random.random() < 0.15:
        noisy = clean = drawing(random, (side, side))
    elif kind == 1 and name == "color" and seed % 5 == 0:
        noisy = clean = colored_drawing(random, (side, side))
    elif kind == 0 and name == "gray" and random.random() < 0.6:
        noisy, clean = ct_slice(
            random, scene(random, "photograph", (side, side), *sources).mean(-1)
        )
    elif kind == 0 and name == "mosaic":
        noisy, clean = raw_frame(random, scene(random, "photograph", (side, side), *sources))
    elif kind == 0 and name == "color" and random.random() < 0.6:
        light = torch.from_numpy(scene(random, "photograph", (side, side), *sources))
        with seeded(0, seed):
            shots = simulator.camera(light.movedim(-1, 0).float())
        clean, noisy = (255 * x.movedim(0, -1).numpy() for x in shots)
        noisy = np.rint(noisy).clip(0, 255).astype("u1")
    elif kind == 1:
        subject = str(random.choice(["photograph", "texture", "print"], p=[0.5, 0.35, 0.15]))
        step = 1 + (random.random() < ALIASED)
        image = scene(random, subject, (step * side, step * side), *sources)[::step, ::step]
        image = image if image.ndim == 3 else image[..., None] * random.uniform(0.6, 1, 3)
        noisy = clean = np.rint(255 * (image.mean(-1) if name == "gray" else image)).astype("u1")
    else:
        path = random.choice(sorted((root / random.choice(PAIRS[name]) / "noisy").iterdir()))
        files = (Image.open(path.parent.with_name(x) / path.name) for x in ("noisy", "clean"))
        noisy, clean = (np.array(x.convert("L" if name == "gray" else "RGB")) for x in files)
        side = min(noisy.shape[:2]) if random.random() < 0.3 else side
        top, left = (random.integers(n - side + 1) for n in noisy.shape[:2])
        noisy, clean = (x[top : top + side, left : left + side] for x in (noisy, clean))
    return (
        noisy,
        clean,
        np.ones(noisy.shape),
        max(int(noisy.max()), 1) if kind == 1 and noisy.max() < 64 else 255,
        kind,
    )


@torch.no_grad()
def trial(root: Path, name: str, seed: int) -> dict[str, np.ndarray] | None:
    """The features, and for each description the terms of its squared error at a share."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    noisy, clean, weights, span, kind = pair(root, name, seed)
    image, axes, _ = Wrapped.of(noisy, *named(noisy, "YXS"[: noisy.ndim]))
    ((channel, _, case),) = cases_of(image, axes, Request("denoise", bayer=None))
    if (channel.colors == 3, case.profile.period > 1) != (name == "color", name == "mosaic"):
        return None
    if name == "mosaic" and np.array_equal(noisy, clean):  # no sensor gives that
        return None
    estimator = case.estimator()
    bands = estimator.sample([channel]).bands
    features, found = noise_kinds.descriptions(bands, None, case.profile.period)
    found += [noise_kinds.apart(bands)] if name == "color" else []
    noise, terms = (np.asarray(noisy, float) - clean) / span, list[list[float]]()
    mean = functools.partial(np.average, weights=weights)
    for k, description in enumerate(found):
        if k in (1, 2) and description and found[0] and description.curves == found[0].curves:
            terms.append(terms[0])  # both are constant
            continue
        pixels = channel.read().replace(target=channel.read().source.astype(float))
        if description is not None:
            Denoising(estimator).restore(pixels, Tiler(), noise_kinds.checked(description, bands))
        removed = (pixels.source - pixels.target).squeeze() / span
        terms.append([mean(noise * removed), mean(removed**2), description is not None])
    fields = {"features": features, "terms": terms, "noise": mean(noise**2), "kind": kind}
    return {key: np.array(x, np.float32) for key, x in fields.items()}


def loss_of(outputs: Tensor, batch: dict[str, Tensor], heat: float = 0.0) -> Tensor:
    """In dB: the error beside the best description's, and more where it exceeds the input's."""
    scores, shares = evidence.scores_and_shares(outputs)
    (cross, square, possible), noise = batch["terms"].unbind(-1), batch["noise"][..., None]
    floor = HARMLESS * (noise == 0) + 1e-10

    def decibels(share: Tensor) -> Tensor:
        error = (noise - 2 * share * cross + share**2 * square).clamp_min(0)
        return 10 * ((error + floor) / (noise + floor)).log10()

    own, best = decibels(shares), decibels((cross / square.clamp_min(1e-30)).clamp(0, 1))
    costs = own - best.amin(-1, keepdim=True) + HARM * own.relu() * (noise > 0)
    chances = (scores - 1e4 * (1 - possible)).softmax(-1)
    # The entropy and the further weight keep a description that starts badly in the training.
    losses = (chances + heat / 10 * possible) * costs + heat * chances * (chances + 1e-9).log()
    return losses.sum(-1) * batch["weight"]


def fit(trials: dict[str, Tensor], steps: int, jitter: float, of_clean: float) -> dict[str, Tensor]:
    """Each perceptron draws its own batches. A tenth of the pictures is held out."""
    torch.manual_seed(0)
    trials = trials | {"weight": torch.tensor([OF_A_PAIR, of_clean, 1])[trials["kind"].long()]}
    features, held = trials["features"].nan_to_num(), len(trials["noise"]) // 10
    sizes, learned = (features.shape[1], UNITS, UNITS, 2 * trials["terms"].shape[1]), {}
    for k, name in enumerate(("first", "second", "last")):
        learned[name] = torch.randn(PERCEPTRONS, *sizes[k : k + 2]) * (3 * sizes[k]) ** -0.5
        learned[f"{name}_bias"] = torch.zeros(PERCEPTRONS, 1, sizes[k + 1])
    weights = learned | {"mean": features.mean(0), "spread": features.std(0) + 0.05}
    optimizer = torch.optim.AdamW([x.requires_grad_() for x in learned.values()], weight_decay=0.2)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 6e-3, steps)
    for _ in range(steps):
        chosen = torch.randint(held, len(features), (PERCEPTRONS, 256))
        moves = jitter * weights["spread"] * torch.randn(*chosen.shape, sizes[0])
        outputs = evidence.weigh(features[chosen] + moves, weights)
        optimizer.zero_grad()
        loss_of(outputs, {key: x[chosen] for key, x in trials.items()}, HEAT).mean().backward()
        optimizer.step()
        schedule.step()
    scores, shares = evidence.weigh(features, weights).mean(0).chunk(2, -1)
    best = (scores - 1e4 * (1 - trials["terms"][..., 2])).argmax(-1, keepdim=True)
    losses = loss_of(
        torch.cat([torch.zeros_like(scores).scatter(-1, best, 100), shares], -1), trials
    )
    print(f"loss in dB: {losses[held:].mean():.3f} trained on, {losses[:held].mean():.3f} held out")
    return {key: x.detach() for key, x in weights.items()}


def main(root: Path, name: str, pictures: int) -> None:
    with multiprocessing.Pool() as pool:
        seeds = range(FIRST_SEED, FIRST_SEED + pictures)
        found = [x for x in pool.map(functools.partial(trial, root, name), seeds, 8) if x]
    trials = {key: torch.from_numpy(np.stack([x[key] for x in found])) for key in found[0]}
    safetensors.torch.save_file(
        fit(trials, *FITS[name]), SHIPPED / "evidence" / f"{name}.safetensors"
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]))
