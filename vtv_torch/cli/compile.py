"""``vtv compile``: run each kernel once, which leaves it in the cache."""

from argparse import Namespace

import torch

from ..backends.loading import KernelError, cpu
from ..layer import VTVSplitBregman
from ..solver.richardson_lucy import Anscombe, Prior, richardson_lucy


def run(args: Namespace) -> int:
    image = torch.zeros(1, 1, 48, 48, dtype=torch.float32, device="cpu")
    gated = VTVSplitBregman.from_pretrained("gray", backend="fused")
    try:
        for layer in (gated, VTVSplitBregman(backend="fused", learnable=args.training)):
            with torch.no_grad():
                layer(image, 0.1)
            if args.training:
                layer(image, 0.1).sum().backward()
        richardson_lucy(image, image[..., :1, :1] + 1, Anscombe(1, 1), Prior(), 2, backend="fused")
    except KernelError as error:
        raise ValueError(error) from None
    if not (folders := cpu("runtime.caching").folders_in_use()):
        raise OSError("no cache folder can be written; name one in NUMBA_CACHE_DIR")
    print(f"the kernels for this CPU are in {' and '.join(map(str, folders))}")
    return 0
