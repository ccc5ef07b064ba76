"""The solver reaches the minimum that an independent one finds, for every data term."""

import numpy as np
import pytest
import torch

from vtv_torch import VTVSplitBregman, data_terms, functional
from vtv_torch.operators import Fourier, Linear, Matrix

from ..helpers import blobs, close, noisy, photo, uneven_kernel
from ..solver import oracle
from .reference import TERMS, Case, minimum

ITERATIONS = {"identity": 500, "kernel": 500, "mask": 500, "matrix": 3000}


def check(case, iterations):
    u = functional.split_bregman(case.f, case.lam, iterations=iterations, **case.arguments)
    reached, least = case.energy(u.numpy()), minimum(case)
    assert reached == pytest.approx(least, rel=1e-3)
    assert functional.energy(u, case.f, case.lam, **case.arguments) == pytest.approx(
        reached, rel=1e-9
    )
    assert case.low <= u.min() and u.max() <= case.high


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize(
    "kind", [pytest.param(x, marks=[pytest.mark.slow] * (x == "matrix")) for x in ITERATIONS]
)
def test_each_term_reaches_its_minimum(kind, term, bounded):
    check(Case(kind, term, bounded), ITERATIONS[kind])


@pytest.mark.slow
@pytest.mark.parametrize("term", ["Gaussian", "L1", "Poisson, raw"])
@pytest.mark.parametrize("kind", ["kernel", "mask", "matrix"])
def test_the_layer_does_on_volumes(kind, term):
    case = Case(kind, term, True, shape=(3, 4, 4))
    layer = VTVSplitBregman(case.lam, iterations=ITERATIONS[kind], boundary="periodic", dims=3)
    arguments = {name: x for name, x in case.arguments.items() if name != "boundary"}
    assert case.energy(layer(case.f, **arguments).numpy()) == pytest.approx(minimum(case), rel=1e-3)


@pytest.mark.parametrize("real", [False, True])
def test_a_closed_form_and_conjugate_gradients_agree(real):
    x = torch.complex(*photo(3, 10, 12)[:2].double())[None, None]
    A = Fourier(torch.rand(10, 12) < 0.6, real=real)
    f, plain = A(x.real if real else x), Linear(A, (1, 10, 12), A.adjoint)
    close(
        *(functional.split_bregman(f, 0.002, iterations=200, operator=B) for B in (A, plain)), 1e-6
    )


@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize(
    "extra", ["none", "kernel", "mask", "L1", pytest.param("operator", marks=pytest.mark.slow)]
)
def test_no_other_image_has_less_energy(extra, boundary):
    f, A = noisy(photo(1, 12, 12), 0.05).double(), Matrix(torch.randn(90, 144) / 12, (12, 12))
    arguments = {"boundary": boundary} | {
        "none": {},
        "kernel": {"kernel": uneven_kernel(3, 5)},
        "mask": {"mask": torch.rand(12, 12) < 0.7},
        "L1": {"data_term": data_terms.L1(), "bounds": (0.2, None)},
        "operator": {"operator": A},
    }[extra]
    f, lam = A(f) if extra == "operator" else f, 0.1 if extra == "L1" else 0.01
    u, *others = (
        functional.split_bregman(f, x * lam, iterations=1000, **arguments) for x in (1, 0.7, 1.5)
    )
    least = functional.energy(u, f, lam, **arguments)
    for other in (*others, u + 0.01 * torch.randn_like(u), u + 0.01):
        assert functional.energy(other, f, lam, **arguments) > least


def test_the_open_boundary_minimises_the_periodic_energy_of_a_mirrored_frame():
    f = noisy(photo(1, 16, 16), 0.05).double()
    frame = torch.from_numpy(np.pad(f, ((0, 0), (8, 8), (8, 8)), "symmetric"))
    whole = functional.split_bregman(frame, 0.01, iterations=500, boundary="periodic")
    u = functional.split_bregman(f, 0.01, iterations=500)
    close(u, whole[:, 8:-8, 8:-8], 1e-9)
    expected = functional.energy(whole, frame, 0.01, boundary="periodic")
    close(functional.energy(u, f, 0.01), expected, 1e-4)


def test_the_energy_is_infinite_outside_the_bounds_and_has_a_gradient():
    f, u = torch.rand(2, 4, 5, dtype=torch.float64)
    assert functional.energy(u, f, 0.1, bounds=(0.5, None), boundary="periodic").isinf()
    assert torch.autograd.gradcheck(
        lambda x: functional.energy(x, f, 0.1, boundary="periodic"), u.requires_grad_()
    )


def test_a_term_of_ones_own():
    class Square:
        def prox(self, p, f, step):
            return (p + step * 4 * f) / (1 + step * 4)

    f = photo(1, 12, 12).double()
    u = functional.split_bregman(f, 0.04, iterations=500, data_term=Square(), boundary="periodic")
    expected = oracle.algorithm_1(f[0].numpy(), [0.01] * 9, [0.5] * 9, 500)[0]
    close(u[0], torch.from_numpy(expected), 2e-4)


@pytest.mark.parametrize("name", ["L1", "Huber", "Poisson", "weights"])
def test_data_range_changes_only_the_units(name):
    f, results = blobs(1, 20, 20).double(), []
    for white in (1, 4095):
        term = {
            "L1": data_terms.L1(),
            "Huber": data_terms.Huber(0.05 * white),
            "Poisson": data_terms.Poisson(0.01 * white, 0.001 * white),
            "weights": data_terms.Gaussian(f),
        }[name]
        others = {"data_term": term, "bounds": (0, 0.6 * white), "data_range": white}
        results.append(VTVSplitBregman()(f * white, 0.05 * white, **others) / white)
    close(*results, 1e-9)
