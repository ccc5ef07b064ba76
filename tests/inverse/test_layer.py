"""The layer with an operator, a data term, bounds, a prox and a first guess."""

import pickle
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from vtv_torch import Result, VTVSplitBregman, data_terms, functional, kernels
from vtv_torch.operators import Bayer, Downsample, Fourier, Linear, Matrix

from ..helpers import blobs, close, noisy, perturbed, photo, psnr, uneven_kernel


def flat(*shape):
    return torch.rand(shape, dtype=torch.float64) + 0.2


# From an operator's own tensor to the arguments of a call, and that tensor's shape.
PROBLEMS = {
    "closed form": (lambda x: {"operator": Fourier(x, real=True)}, (6, 8)),
    "coils": (lambda x: {"operator": Fourier(torch.arange(8)[None] % 3 > 0, x)}, (2, 6, 8)),
    "kernel": (lambda x: {"operator": Downsample(2, x), "bounds": (0.3, 1.0)}, (3, 3)),
    "matrix": (
        lambda x: {"operator": Matrix(x, (6, 8)), "data_term": data_terms.Poisson()},
        (30, 48),
    ),
    "sparse": (lambda x: {"operator": Matrix(x.to_sparse(), (6, 8))}, (30, 48)),
    "closure": (lambda x: {"operator": Linear(lambda u: (u * x).cumsum(-1), (1, 6, 8))}, (6, 8)),
    "weights": (
        lambda x: {"data_term": data_terms.Gaussian(x), "kernel": torch.ones(1, 3)},
        (6, 8),
    ),
    "Huber": (lambda x: {"data_term": data_terms.Huber(0.1), "bounds": (x / 2, None)}, (6, 8)),
}


def posed(name):
    make, shape = PROBLEMS[name]
    own, x = flat(*shape), flat(2, 1, 6, 8)
    return make, own, make(own).get("operator", nn.Identity())(x)


@pytest.mark.parametrize("name", PROBLEMS)
def test_gradcheck(name):
    make, own, f = posed(name)

    def call(f, own, lam, gamma):
        both = [functional.split_bregman(f, lam, x, 2, **make(own)) for x in (gamma, None)]
        return torch.stack(both)

    inputs = [x.requires_grad_() for x in (f, own, flat(9) / 30, flat(9))]
    assert torch.autograd.gradcheck(call, inputs, eps=1e-7, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("name", PROBLEMS)
def test_low_memory_and_both_back_ends_give_the_same_gradient(name):
    (make, own, f), results = posed(name), []
    layer = perturbed(VTVSplitBregman(iterations=5, learnable=True)).double()
    inputs = [f.requires_grad_(), own.requires_grad_(), *layer.parameters()]
    for layer.backend, layer.low_memory in (("torch", False), ("fused", False), ("fused", True)):
        u = layer(f, 0.05, **make(own))
        results.append((u, torch.autograd.grad(u.abs().square().sum(), inputs)))
    close(results[1], results[0], 1e-6)
    close(results[2], results[1], 1e-9)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("lam", [None, 0.01])
def test_samples_stay_apart(name, lam):
    (make, own, f), layer = posed(name), VTVSplitBregman(lam, iterations=5)
    f[1] *= 7
    sigma = torch.tensor([0.02, 0.3])
    close(layer(f, sigma, **make(own))[1:], layer(f[1:], sigma[1:], **make(own)), 1e-7)


def test_planes_with_no_axis_of_channels_are_samples():
    A, x = Linear(lambda u: u.cumsum(-1), (6, 8)), flat(3, 6, 8) * torch.arange(1, 4)[:, None, None]
    layer, sigma = VTVSplitBregman(0.01, iterations=5), torch.tensor([0.02, 0.1, 0.3])
    close(layer(A(x), sigma, operator=A)[2:], layer(A(x[2:]), sigma[2:], operator=A), 1e-7)


@pytest.mark.parametrize("norm", [1e-6, 1e6])
def test_the_default_lam_suits_any_norm(norm):
    x, A = photo(1, 32, 32)[None], Downsample(2)
    scaled = Linear(lambda u: norm * A(u), (1, 32, 32))
    close(
        VTVSplitBregman()(scaled(x), 0.01 * norm, operator=scaled),
        VTVSplitBregman()(A(x), 0.01, operator=A),
        1e-3,
    )


@pytest.mark.parametrize("dims", [2, 3])
def test_it_fills_in_k_space(dims):
    x = (blobs(12, 24, 24) if dims == 3 else photo()) * torch.tensor(0.7j).exp()
    near = sum(
        torch.meshgrid(*(torch.linspace(-1, 1, n) ** 2 for n in x.shape[-dims:]), indexing="ij")
    )
    A = Fourier(torch.rand(near.shape) < 0.25 + (near < 0.15), dims=dims)
    u = VTVSplitBregman(dims=dims)(A(x), 0, operator=A)
    assert u.dtype == x.dtype and (u - x).norm() < 0.6 * (A.adjoint(A(x)) - x).norm()


@pytest.mark.parametrize("peak", [30, 3000])
def test_counts_need_no_sigma_and_keep_their_flux(peak):
    psf, clean = kernels.gaussian_kernel(1.5), peak * photo() ** 2
    counts, clean = torch.poisson(kernels.blur(clean, psf)), kernels.trim(clean, psf)
    u = (
        VTVSplitBregman()(
            2 * counts + 100, kernel=psf, data_term=data_terms.Poisson(2, 100), bounds=(0, None)
        )
        / 2
    )
    assert u.min() >= 0 and u.sum() == pytest.approx(clean.sum().item(), rel=0.01)
    assert psnr(u / peak, clean / peak) > psnr(counts / peak, clean / peak) + 3


def test_l1_removes_salt_and_pepper():
    clean = photo()
    f = torch.where(torch.rand_like(clean) < 0.2, torch.rand_like(clean).round(), clean)
    assert psnr(VTVSplitBregman()(f, data_term=data_terms.L1()), clean) > 27 > 15 > psnr(f, clean)


def test_data_of_weight_zero_are_not_read():
    f, seen = photo(), torch.rand(96, 128) < 0.6
    term = data_terms.Gaussian(seen.float())
    u = VTVSplitBregman()(torch.where(seen, f, torch.nan), 0.01, data_term=term)
    assert psnr(u, f) > psnr(VTVSplitBregman()(f, 0.01, mask=seen), f) - 0.5


@pytest.mark.parametrize("extra", [{}, {"kernel": 2 * uneven_kernel(3, 3)}, {"data_range": 3}])
def test_the_result_lies_exactly_within_the_bounds(layer, extra):
    u = layer(3 * torch.rand(3, 20, 20) - 1, 0.01, bounds=(0.1, 0.3), **extra)
    assert (u.min(), u.max()) == (torch.tensor(0.1), torch.tensor(0.3))


def test_the_defaults_by_name_change_nothing(layer):
    f, kernel = torch.rand(3, 12, 12), uneven_kernel(3, 3)
    named = {"data_term": data_terms.Gaussian(), "bounds": (None, None)}
    close(layer(f, 0.05, kernel, **named), layer(f, 0.05, kernel), 0)


def test_a_mask_for_each_colour():
    clean, layer = photo(3), VTVSplitBregman([[[0.01], [0.03], [0.03]]], iterations=60, color=True)
    sites = Bayer().adjoint(torch.ones(1, 96, 128)) > 0
    u = layer(torch.where(sites, clean, torch.nan), 0.01, mask=sites)
    assert psnr(u, clean) > psnr(VTVSplitBregman()(clean, 0.01, mask=sites), clean) + 1 > 30
    assert psnr(layer(Bayer()(clean), 0.01, operator=Bayer()), clean) > psnr(u, clean) - 1


class Firm(nn.Module):
    """Soft-thresholding at first."""

    def __init__(self):
        super().__init__()
        self.lift = nn.Parameter(torch.zeros(()))

    def forward(self, v, threshold):
        shrunk = v - v.clamp(-threshold, threshold)
        return shrunk + self.lift * shrunk.clamp(-threshold, threshold)


@pytest.mark.parametrize("dims", [2, 3])
def test_a_prox_takes_the_place_of_soft_thresholding(dims):
    f, layer = torch.rand(5, 6, 7), VTVSplitBregman(prox=Firm(), dims=dims)
    close(layer(f, 0.1), VTVSplitBregman(dims=dims)(f, 0.1))
    layer.prox.lift.data.fill_(1)
    assert not torch.allclose(layer(f, 0.1), VTVSplitBregman(dims=dims)(f, 0.1), atol=1e-3)


def test_a_prox_trains_and_is_saved(tmp_path):
    clean, layer = photo(1, 32, 32), VTVSplitBregman(gamma=1.0, prox=Firm())
    f, optimizer = noisy(clean, 0.02), torch.optim.Adam(layer.parameters(), 0.05)
    before = psnr(layer(f, 0.05), clean)
    for _ in range(20):
        optimizer.zero_grad()
        F.mse_loss(layer(f, 0.05), clean).backward()
        optimizer.step()
    assert psnr(layer(f, 0.05), clean) > before + 0.3
    layer.save_pretrained(path := tmp_path / "w")
    for other in (
        VTVSplitBregman.from_pretrained(path, prox=Firm()),
        pickle.loads(pickle.dumps(layer)),
    ):
        close(other(f), layer(f), 0)
    with pytest.raises(ValueError, match="needs a prox of the kind Firm"):
        VTVSplitBregman.from_pretrained(path)
    with pytest.raises(AttributeError, match="prox cannot change"):
        layer.prox = None


def test_a_callback_sees_each_iterate_as_a_result(layer):
    f, seen = torch.rand(2, 3, 20, 24), []
    result = layer.solve(255 * f, 9, data_range=255, callback=lambda *x: seen.append(x))
    assert [k for k, _ in seen] == [*range(result.iterations[0])]
    close(seen[-1][1], result.image, 0)


@pytest.mark.parametrize("start", ["input", "zero"])
@pytest.mark.parametrize("kind", ["none", "mask", "kernel", "operator"])
def test_a_first_guess_is_where_it_starts(kind, start):
    """Under a huge γ, one iteration hardly moves anything but the mean."""
    layer, guess = VTVSplitBregman(gamma=1e6, iterations=1, start=start), photo(1, 32, 32)
    given = {
        "mask": torch.rand(32, 32) < 0.2,
        "kernel": uneven_kernel(3, 3),
        "operator": Downsample(4),
    }
    f = torch.rand(1, 8, 8) if kind == "operator" else torch.rand(1, 32, 32)
    u = layer(f, initial=guess, **{name: x for name, x in given.items() if name == kind})
    close(u - u.mean(), guess - guess.mean(), 1e-3)


@pytest.mark.parametrize(
    ("arguments", "converged", "warning"),
    [
        ({"tol": 1e-3}, True, None),
        ({"tol": 1e-3, "dims": 3}, True, None),
        ({"tol": 1e-12}, False, "not met in 300 iterations"),
        ({"tol": 1e-3, "gamma": 1e4}, False, "far from the minimum"),
        ({"tol": 1e-4, "gamma": 1e-5}, False, "far from the minimum"),
        ({}, False, None),
    ],
    ids=str,
)
@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_converged(arguments, converged, warning, backend):
    layer, f = (
        VTVSplitBregman(backend=backend, **arguments),
        noisy(blobs(2, 1, 4, 20, 21), 0.1)[:, 0],
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = layer.solve(f[:, None] if "dims" in arguments else f)
        assert result.converged.tolist() == [converged] * 2 and not caught
        layer(f)
    assert [warning in str(x.message) for x in caught] == [True] * bool(warning)


def test_each_sample_converges_by_itself_and_a_result_is_still_a_triple():
    f = torch.stack([torch.full((1, 20, 20), 0.5), torch.rand(1, 20, 20)])
    result = VTVSplitBregman(iterations=3, tol=1e-4).solve(f)
    assert (
        result.converged.tolist()
        == pickle.loads(pickle.dumps(result)).converged.tolist()
        == [True, False]
    )
    assert len(result) == 3 and Result(*result).image is result.image


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"bounds": (1, 0)}, "bounds are crossed"),
        (lambda: {"bounds": 0}, "bounds must be"),
        (lambda: {"bounds": (torch.nan, 1)}, "bounds must not be NaN"),
        (lambda: {"bounds": (torch.zeros(5), 1)}, "bounds must be"),
        (lambda: {"bounds": (0, 1), "operator": Fourier(torch.ones(8, 8))}, "bounds need a real"),
        (
            lambda: {"data_term": data_terms.Gaussian(-torch.ones(8, 8))},
            "weights must be finite and at least 0",
        ),
        (lambda: {"data_term": data_terms.Gaussian(torch.ones(7))}, "weights must broadcast"),
        (lambda: {"data_term": data_terms.Gaussian(0)}, "weights must not all be 0"),
        (
            lambda: {"data_term": data_terms.Poisson(offset=100)},
            "far below the Poisson term's offset",
        ),
        (lambda: {"data_term": data_terms.Poisson(0)}, "gain must be"),
        (lambda: {"data_term": data_terms.Huber(0)}, "delta must be"),
        (lambda: {"data_term": data_terms.L1}, "data_term must be"),
        (lambda: {"data_term": "poisson"}, "data_term must be"),
        (lambda: {"initial": torch.rand(8, 9)}, "initial must be"),
        (lambda: {"callback": 3}, "callback must be"),
        (lambda: {"operator": Downsample(2), "mask": torch.ones(8, 8)}, "operator rules out"),
        (lambda: {"operator": Downsample(2), "sigma": "some"}, "sigma must be a number"),
        (
            lambda: {"operator": Downsample(2), "image": torch.full((8, 8), torch.nan)},
            "must be finite",
        ),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        VTVSplitBregman().solve(**{"image": torch.rand(8, 8)} | arguments())


@pytest.mark.parametrize("extra", [{"operator": Downsample(2)}, {"data_term": data_terms.L1()}])
def test_a_denoiser_names_plug_and_play(extra):
    with pytest.raises(ValueError, match=f"takes no {next(iter(extra))}.*PlugAndPlay"):
        VTVSplitBregman.from_pretrained("gray")(torch.rand(8, 8), **extra)


def test_an_operator_needs_no_values_and_no_random_numbers():
    state, A = torch.get_rng_state(), Downsample(2, torch.ones(3, 3))
    VTVSplitBregman(iterations=2)(torch.ones(2, 1, 8, 8), operator=A)
    u = VTVSplitBregman(iterations=2).to("meta")(
        torch.ones(2, 1, 8, 8, device="meta"), operator=A.to("meta")
    )
    assert u.shape == (2, 1, 16, 16) and torch.equal(torch.get_rng_state(), state)


def test_vmap_over_the_data():
    f, layer = torch.rand(2, 1, 8, 8), VTVSplitBregman(iterations=2)
    mapped = torch.vmap(lambda x: layer(x, 0.01, operator=Downsample(2)))(f)
    close(mapped, layer(f, 0.01, operator=Downsample(2)), 1e-4)


@pytest.mark.slow
def test_it_compiles_as_one_graph():
    f, layer = torch.rand(1, 1, 8, 8), VTVSplitBregman(iterations=2)
    given = {"operator": Bayer(), "data_term": data_terms.L1(), "bounds": (0, 1)}
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)
    close(compiled(f, 0.01, **given), layer(f, 0.01, **given), 1e-4)
