"""`GuidedVTV` on scenes whose right answer is known."""

import pytest
import torch
import torch.nn.functional as F

from vtv_torch import GuidedVTV

from .helpers import close, noisy, photo

Y, X = torch.meshgrid(torch.arange(96.0), torch.arange(128.0), indexing="ij")
DISC = ((Y - 45) ** 2 + (X - 60) ** 2 < 30**2)[None, None]
DEPTH = torch.where(DISC, 3 + X / 200, 1 + Y / 100)
# Each side has stripes, which the depth does not.
GUIDE = torch.where(DISC, torch.tensor([0.7, 0.3, 0.2])[:, None, None], 0.45) + 0.1 * (X // 5 % 2)


def error(u):
    return (u - DEPTH).square().mean().sqrt().item()


@pytest.mark.parametrize("factor", [1, 4, 8])
def test_it_takes_the_guides_edges_and_not_its_texture(factor):
    y = noisy(F.avg_pool2d(DEPTH, factor), 0.1)
    u, unguided = (GuidedVTV()(y, guide) for guide in (GUIDE, 0 * GUIDE))
    assert error(u) < 0.5 * error(F.interpolate(y, (96, 128), mode="bilinear"))
    assert factor == 1 or error(u) < 0.8 * error(unguided)
    at_stripes = u[..., :8, :].diff(dim=-1)[..., 4::5]
    assert at_stripes.abs().mean() < 0.005


def test_it_commutes_with_gain_and_offset_and_keeps_samples_apart():
    y = noisy(F.avg_pool2d(DEPTH, 4), 0.1).double()
    both = GuidedVTV()(torch.cat([y, 300 * y - 7]), GUIDE.expand(2, -1, -1, -1))
    close((both[1] + 7) / 300, both[0], 1e-6)


def test_logits_of_any_size_get_the_guides_outline():
    logits = F.adaptive_avg_pool2d(torch.cat([DISC, ~DISC], 1) * 8.0, (13, 17))
    outlines = GuidedVTV()(logits.half(), GUIDE), F.interpolate(logits, (96, 128), mode="bilinear")
    ours, plain = (((x[:, :1] > x[:, 1:]) != DISC).sum() for x in outlines)
    assert outlines[0].dtype == torch.half and ours < 0.5 * plain


def test_what_has_no_confidence_is_not_read():
    y = noisy(F.avg_pool2d(DEPTH, 2), 0.03)
    confidence = (torch.rand_like(y) > 0.7).float()
    u = GuidedVTV()(y.where(confidence > 0, 1e6), GUIDE, confidence)
    close(u, GuidedVTV()(y.where(confidence > 0, torch.nan), GUIDE), 0)
    assert error(u) < 0.1


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_gradients_reach_all_three_inputs(backend):
    shapes = (1, 2, 4, 5), (1, 3, 8, 10), (1, 1, 4, 5)
    inputs = [torch.rand(x, dtype=torch.float64, requires_grad=True) for x in shapes]
    model = GuidedVTV(2, backend=backend)
    assert torch.autograd.gradcheck(model, inputs, fast_mode=True)
    assert all(
        x.abs().max() > 1e-4 for x in torch.autograd.grad(model(*inputs).square().sum(), inputs)
    )


def test_it_learns():
    model, y = GuidedVTV(3, learnable=True), noisy(F.avg_pool2d(DEPTH, 8), 0.2)
    optimiser, losses = torch.optim.Adam(model.parameters(), 0.03), []
    for _ in range(8):
        optimiser.zero_grad()
        (loss := F.mse_loss(model(y, GUIDE), DEPTH)).backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < 0.9 * losses[0] and not [*GuidedVTV().parameters()]


def test_a_constant_comes_back_with_finite_gradients():
    y, guide = (
        torch.full((1, 1, 6, 8), 5.0, requires_grad=True),
        photo(3, 24, 32)[None].requires_grad_(),
    )
    u = GuidedVTV()(y, guide)
    close(u, torch.full_like(u, 5.0))
    assert all(x.isfinite().all() for x in torch.autograd.grad(u.sum(), (y, guide)))


@pytest.mark.parametrize(
    "shape", [(1, 3, 4, 6), (2, 3, 16, 24), (3, 16, 24), (1, 3, 24, 16), (1, 16, 24, 3)]
)
def test_a_guide_that_does_not_fit_is_refused_with_both_shapes(shape):
    with pytest.raises(ValueError) as refusal:
        GuidedVTV()(torch.rand(1, 1, 8, 12), torch.rand(shape))
    assert "(1, 1, 8, 12)" in str(refusal.value) and str(shape) in str(refusal.value)


@pytest.mark.parametrize("confidence", [torch.ones(1, 1, 16, 24), -torch.ones(1, 1, 8, 12)])
def test_a_bad_confidence(confidence):
    with pytest.raises(ValueError, match="confidence must be"):
        GuidedVTV()(torch.rand(1, 1, 8, 12), torch.rand(1, 3, 16, 24), confidence)
