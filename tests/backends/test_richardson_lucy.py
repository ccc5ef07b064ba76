import pytest
import torch

from vtv_torch.backends.cpu.lucy.launch import takes
from vtv_torch.solver.richardson_lucy import Anscombe, Prior, richardson_lucy


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("is_bounded", [False, True])
@pytest.mark.parametrize(
    ("shape", "support"),
    [
        ((1, 1, 13, 47, 70), (1, 1, 5, 4, 7)),
        ((1, 1, 1, 12, 20), (1, 1, 3, 3, 3)),
        ((2, 3, 50, 97), (1, 3, 6, 5)),
        ((1, 3, 30, 22), (1, 1, 3, 9)),
    ],
)
def test_the_kernels_give_what_plain_torch_does(shape, support, is_bounded, count, threads):
    random = torch.Generator().manual_seed(0)
    f, weights, floor = torch.rand(3, *shape, generator=random) ** 3
    kernel = torch.rand(support, generator=random) ** 4  # with no symmetry
    kernel /= kernel.sum(list(range(2, f.ndim)), keepdim=True)
    prior = Prior(0.036, 0.02, 3.3, (0.4, 1.0, 0.8)[2 - f.ndim :])
    bounds = (weights * (weights > 0.01), f > 0.7, 0.1 * floor) if is_bounded else ()
    args = f, kernel, Anscombe(0.01, 1e-4), prior, 6, *bounds
    expected, frame = richardson_lucy(*args, backend="torch")
    threads(count)
    result, _ = richardson_lucy(*args, backend="fused")
    assert takes(frame.outer) and not torch.equal(result, expected)
    torch.testing.assert_close(result, expected, atol=2e-4, rtol=1e-3)
