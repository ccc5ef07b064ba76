"""Fit the defaults of `GuidedVTV` to Middlebury's depth maps, and print them as its table.

    python train/guided.py data/Middlebury STEPS [SCENE ...]

Each crop is reduced by 1 to 16 and gets its own noise, from none to 8 levels of 255. In half
of them it grows with the distance, as a depth camera's does.
"""

import random
import sys
from pathlib import Path

import torch
import torch.nn.functional as F

from vtv_torch import guided
from vtv_torch.estimation.own_scale import own_level
from vtv_torch.io import read_image

_SIDES = {1: 64, 2: 80, 4: 112, 8: 176, 16: 240}  # of a crop, for each factor
_TO_UNIT = 1.5  # from depth on [0, 1] to the span that the module finds for a whole frame


def main(folder: Path, steps: int, names: list[str]) -> None:
    torch.manual_seed(0)
    random.seed(1)
    scenes = [
        [read_image(folder / x / f"{y}.png")[None] for y in ("truth", "color")] for x in names
    ]
    model = guided.GuidedVTV(learnable=True)
    assert model.learned is not None
    optimiser = torch.optim.Adam(model.parameters(), betas=(0.9, 0.99))
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = 0.04 * min(1, 1.5 * (1 - step / steps))
        factor, pairs = random.choice([1, 2, 2, 4, 4, 8, 8, 16, 16]), []
        side = _SIDES[factor]
        for scene in scenes * ((2 if factor > 4 else 4) // len(scenes)):
            top, left = (random.randrange(n - side) for n in scene[0].shape[2:])
            pairs.append([x[..., top : top + side, left : left + side] for x in scene])
        depth, photo = (torch.cat(x) for x in zip(*pairs, strict=True))
        sigma = _TO_UNIT / 255 * random.choice([0, 2, 4, 6, 6, 6, 8])
        y = F.avg_pool2d(depth := _TO_UNIT * depth, factor)
        spread = sigma * (0.6 / y.clamp_min(0.3)) ** random.choice([0, 1])
        y = y + spread * torch.randn_like(y)
        level = (
            torch.full((len(y),), sigma * random.uniform(0.6, 1)) if sigma else own_level(y, None)
        )
        u = model._solve(y, photo, torch.ones_like(y), level)
        # A frame's error is the mean of its crops'. This much of it keeps the flat ones in
        # proportion.
        usual = (_TO_UNIT / 255) ** 2 * factor + sigma**2 / 10
        optimiser.zero_grad()
        ((u - depth).square().mean((1, 2, 3)) + usual).log().mean().backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
    for (name, start), change in zip(guided._DEFAULTS.items(), model.learned.tolist(), strict=True):
        print(
            f'    "{name}": {tuple(round(a + b, 2) for a, b in zip(start, change, strict=True))},'
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3:] or ["art", "books"])
