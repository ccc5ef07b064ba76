"""Run each line of its input as Python, and answer with the milliseconds that it took.

It is a script, so that it can import another checkout of the package.
"""

import sys
import time

import torch

import vtv_torch


def train(layer: torch.nn.Module, image: torch.Tensor, *rest: object) -> None:
    with torch.enable_grad():
        layer(image.detach().requires_grad_(), *rest).square().mean().backward()


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    names = {"torch": torch, "Layer": vtv_torch.VTVSplitBregman, "train": train}
    names["box"] = torch.ones(9, 9) / 81
    print(vtv_torch.__version__, flush=True)
    for line in sys.stdin:
        code, start = compile(line, "<input>", "exec"), time.perf_counter()
        exec(code, names)
        print(1000 * (time.perf_counter() - start), flush=True)
