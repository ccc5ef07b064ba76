"""The fused back end against the torch one, which defines the result."""

import copy
import os
import platform
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from vtv_torch import VTVSplitBregman
from vtv_torch.backends import Parameters, filtering, fused, reference
from vtv_torch.functional import split_bregman

from ..helpers import ROOT, close, perturbed, uneven_kernel

INVERSE_SPACINGS = st.sampled_from([(1.0, 1.0), (0.5, 0.8), (0.0, 0.3)])


def random_step(n, c, m, h, w, height, width, units, radius, per_pixel, dtype=torch.float64):
    def rand(*shape):
        return torch.randn(shape, dtype=dtype)

    gate = (
        (rand(n, units, 2 * c * m + 1) / 9, rand(n, c * m, units + 1) / 3)
        if units
        else (None, None)
    )
    threshold = rand(n, c, m, *((height, width) if per_pixel else (1, 1))).abs() / 2 + 0.2
    level = rand(n, c, height, width).abs() + 0.5 if (height + width) % 2 == 0 else None
    weights = rand(c, m, h, w) / 4, threshold, rand(n, c, m).abs()
    stage = Parameters(*weights, *gate, level, radius if units else 0, learned=True)
    return rand(n, c, height, width), stage


def three_steps(step, u, stage):
    b, rhs = None, 0
    for _ in range(3):
        rhs, b = step(u + 0.1 * rhs, b, stage)
    return rhs


def assert_steps_agree(u, stage, leaves):
    """The torch step runs in float64, where rounding takes no value across a threshold."""
    leaves, seed, outputs = [x.requires_grad_() for x in leaves], torch.randn_like(u), []
    exact = stage.replace(**{k: x.double() for k, x in stage.tensors().items() if x is not None})
    for arguments in ((reference.step, u.double(), exact), (fused.step, u, stage)):
        rhs = three_steps(*arguments).to(u.dtype)
        outputs.append([rhs, *torch.autograd.grad(rhs, leaves, seed)])
    with torch.no_grad():  # in place
        assert torch.equal(three_steps(fused.step, u, stage), outputs[1][0])
    tolerance = 1e-10 if u.dtype == torch.float64 else 1e-3
    for expected, actual in zip(*outputs, strict=True):
        assert (actual - expected).norm() <= tolerance * (1 + expected.norm())


def up_to(most, least=1):
    return st.integers(least, most)


@given(
    st.tuples(
        up_to(3),
        up_to(3),
        up_to(10),
        up_to(6),
        up_to(6),
        up_to(20),
        up_to(70),
        up_to(7, 0),
        up_to(4, 0),
        st.booleans(),
        st.sampled_from([torch.float32, torch.float64]),
    ),
    INVERSE_SPACINGS,
)
def test_steps_and_their_gradients_agree(case, inverse_spacing):
    torch.manual_seed(0)
    u, stage = random_step(*case)
    if stage.gate_hidden is None:  # inverse_spacing are for volumes, which have no gate
        stage = stage.replace(inverse_spacing=inverse_spacing)
    assert_steps_agree(u, stage, [x for x in (u, *stage.tensors().values()) if x is not None])


def test_a_gate_refuses_an_inverse_spacing():
    u, stage = random_step(1, 1, 2, 3, 3, 8, 8, 2, 1, False, torch.float32)
    with pytest.raises(ValueError, match="takes no inverse spacing"):
        fused.step(u, None, stage.replace(inverse_spacing=(0.5, 1.0)))


@given(
    st.tuples(up_to(3), up_to(20), up_to(70)),
    st.sampled_from([torch.float32, torch.float64]),
    INVERSE_SPACINGS,
)
def test_the_shortcut_for_the_papers_bank(shape, dtype, inverse_spacing):
    from vtv_torch.backends.cpu.step.linear import is_linear

    torch.manual_seed(0)
    u, stage = random_step(2, shape[0], 9, 3, 3, *shape[1:], 0, 0, False, dtype)
    bank = VTVSplitBregman().bank(u)[0].expand(shape[0], -1, -1, -1)
    assert is_linear(bank.numpy()) and not is_linear(bank.numpy() + 1e-6)
    stage = stage.replace(
        bank=bank, threshold_map=None, inverse_spacing=inverse_spacing, learned=False
    )
    assert_steps_agree(u, stage, [u, stage.threshold, stage.gamma])


@pytest.mark.slow
@pytest.mark.parametrize("other", [0, 1])
def test_other_vector_widths_give_the_same_result(other):
    from vtv_torch.backends.cpu.runtime.simd import LANES

    lanes = [str(n) for n in (4, 8, 16) if n != LANES][other]
    code = """if True:
        import torch
        from tests.backends.test_fused import assert_steps_agree, random_step
        from tests.backends import test_richardson_lucy as lucy
        from tests.helpers import close, make_layer
        from vtv_torch.backends.cpu.runtime.simd import LANES
        torch.manual_seed(0)
        for width in (1, 3, 16, 17, 45, 70):
            u, stage = random_step(2, 2, 7, 3, 4, 9, width, 5, 2, width > 16, torch.float32)
            leaves = [x for x in (u, *stage.tensors().values()) if x is not None]
            assert_steps_agree(u, stage, leaves)
            layer, results = make_layer("learnable"), []
            for layer.backend in ("fused", "torch"):
                results.append([x := layer(u), *torch.autograd.grad(x.square().sum(), u)])
            close(*results, 1e-3)
        lucy.test_the_kernels_give_what_plain_torch_does(
            (1, 1, 13, 47, 70), (1, 1, 5, 4, 7), True, 1, torch.set_num_threads
        )
        print(LANES)
    """
    environment = os.environ | {"VTV_LANES": lanes}
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=environment)
    assert printed.decode().strip() == lanes


def test_the_width_follows_the_cpu():
    from vtv_torch.backends.cpu.runtime.simd import lanes_for

    cpus = "+avx,+avx2,+avx512f", "+avx,+avx2,-avx512f", "+sse2,-avx", "+neon"
    assert [lanes_for(features) for features in cpus] == [16, 8, 4, 4]


@pytest.mark.parametrize("units", [0, 4])
@pytest.mark.parametrize(("samples", "count"), [(1, 2), (1, 5), (3, 2), (4, 2)])
def test_threads_share_rows_and_samples_correctly(samples, count, units, threads):
    u, stage = random_step(samples, 1, 4, 3, 3, 203, 211, units, 2, False)
    results = []
    for step, used in ((reference.step, 1), (fused.step, count)):
        threads(used)
        tracked = u.clone().requires_grad_()
        (grad,) = torch.autograd.grad(three_steps(step, tracked, stage).square().sum(), tracked)
        results.append((three_steps(step, u, stage), grad))
    close(results[1], results[0], 1e-9)


def test_layers_agree(layer):
    image, sigma = torch.rand(2, 3, 19, 23).double(), torch.tensor([0.03, 0.1])
    plain = copy.deepcopy(layer)
    layer.backend, plain.backend = "fused", "torch"
    for extra in ({}, {"kernel": uneven_kernel(3, 5)}, {"mask": torch.rand(19, 23) > 0.3}):
        close(layer(image, sigma, **extra), plain(image, sigma, **extra), 1e-8)


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize(
    "options",
    [
        {"boundary": "periodic"},
        {"boundary": "periodic", "update": "simplified"},
        {"learn_filters": True, "gate": 3, "task": "deblur"},
        {"learn_filters": True, "gate": 2, "color": True},
        {"gate": 2, "color": True, "task": "denoise", "meter": 3, "scales": 2},
        {"gate": 2, "color": True, "task": "denoise", "chroma_filters": 3, "scales": 3},
    ],
    ids=str,
)
@pytest.mark.slow
def test_gradcheck(backend, options):
    layer = VTVSplitBregman(gamma=0.5, iterations=2, learnable=True, backend=backend, **options)
    names, parameters = zip(*perturbed(layer).double().named_parameters(), strict=True)

    def call(image, sigma, kernel, *values):
        state = dict(zip(names, values, strict=True))
        return torch.func.functional_call(layer, state, (image, sigma, kernel))

    given = torch.rand(2, 3, 5, 6), torch.tensor([0.05, 0.12]), uneven_kernel(2, 3)
    inputs = [x.double().requires_grad_() for x in given]
    assert torch.autograd.gradcheck(call, (*inputs, *parameters), eps=1e-7, fast_mode=True)


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_gradcheck_of_maps_and_double_backward(backend):
    def call(image, lam, gamma):
        return split_bregman(image, lam, gamma, 3, backend=backend, boundary="periodic")

    given = torch.rand(2, 1, 4, 5), 0.01 + 0.03 * torch.rand(2, 1, 4, 5), 0.5 + torch.rand(2, 9)
    inputs = [x.double().requires_grad_() for x in given]
    assert torch.autograd.gradcheck(call, inputs)
    assert torch.autograd.gradgradcheck(call, inputs, fast_mode=True)


@pytest.mark.parametrize("units", [0, 3])
def test_opcheck(units):
    u, stage = random_step(2, 1, 4, 3, 3, 6, 11, units, 1, False, torch.float32)
    rhs, b = torch.ops.vtv.step(u, None, *stage.arguments())
    torch.library.opcheck(torch.ops.vtv.step_, (u, b, *stage.arguments()))
    torch.library.opcheck(torch.ops.vtv.step_backward, (rhs, b, True, u, b, *stage.arguments()))
    for x in (u, b, *stage.tensors().values()):
        if x is not None:
            x.requires_grad_()
    torch.library.opcheck(torch.ops.vtv.step, (u, b, *stage.arguments()))


def test_auto_is_fused_on_the_cpu_and_forcing_it_elsewhere_is_an_error():
    with torch.profiler.profile() as profile:
        VTVSplitBregman()(torch.rand(8, 8))
        VTVSplitBregman(boundary="periodic")(torch.rand(8, 8))
    assert {"vtv::denoise", "vtv::step_"} <= {event.name for event in profile.events()}
    with pytest.raises(RuntimeError, match="CPU only"):
        VTVSplitBregman(backend="fused")(torch.rand(8, 8, device="meta"))
    with pytest.raises(RuntimeError, match=r"torch\.func"):
        torch.func.vmap(VTVSplitBregman(backend="fused"))(torch.rand(2, 8, 8))


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
def test_the_inner_loops_are_vector_instructions():
    from numba import njit

    from vtv_torch.backends.cpu.runtime import rows, simd
    from vtv_torch.backends.cpu.runtime.simd import view
    from vtv_torch.backends.cpu.step import products

    @njit
    def loops(x, offsets, count):
        lines = view(x, count)
        products.mix(lines, products.Terms((lines,), view(offsets, 1), count), lines, 0, count)
        simd.store(lines, 0, 0, rows.clamp(simd.load(lines, 1, 0), simd.load(lines, 2, 0)))

    signature = tuple(map(loops.typeof_pyval, (np.zeros(1, np.float32), np.zeros(1, np.intp), 1)))
    loops.compile(signature)
    code = loops.inspect_asm(signature)
    assert code.count("fmadd231ps") + code.count("mulps") >= 12 and "minps" in code
    assert not any(scalar in code for scalar in ("mulss", "fmadd231ss", "minss"))


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "shape", [(1, 1, 32, 48), (2, 3, 80, 112), (1, 1, 352, 208), (3, 1, 144, 240), (1, 1, 34, 272)]
)
def test_the_fused_solve_is_torchs(shape, dtype, count, threads):
    threads(count)
    x, seed = torch.randn(2, *shape, dtype=dtype)
    impulse = torch.randn(shape[0] if shape[0] == 2 else 1, *shape[1:], dtype=dtype) / 50
    multiplier = torch.fft.rfft2(impulse).abs().requires_grad_()
    results = []
    for solve in (filtering.plain, filtering.fused):
        u = solve(x.requires_grad_(), multiplier)
        results.append(
            (u, *torch.autograd.grad(u, (x, multiplier), seed), solve(seed, multiplier.detach()))
        )
    assert ("Filtered" in u.grad_fn.name()) == (shape[2] != 34)
    close(results[1], results[0], 1e-4 if dtype == torch.float32 else 1e-12)
