"""The Triton kernels give the results and the gradients of the torch path in float64."""

import contextlib
import copy
import random

import pytest
import torch

from vtv_torch import VTVSplitBregman, functional, pretrained_names
from vtv_torch.backends import reference
from vtv_torch.backends.parameters import Parameters
from vtv_torch.backends.triton import launch, operators

HAS_GPU = torch.cuda.is_available()
needs_gpu = pytest.mark.skipif(not HAS_GPU, reason="no CUDA device")
TOLERANCE = 1e-4


def agree(actual, expected, name="result"):
    """As a share of the largest value."""
    assert (actual is None) == (expected is None), name
    if expected is not None:
        error = (actual.detach().cpu().double() - expected.detach()).abs().max()
        assert error <= TOLERANCE * expected.detach().abs().max(), name


def random_step(seed):
    """The inputs of a step, by name; and the gate's radius."""
    draw = random.Random(seed)
    n, groups, m = draw.choice([1, 2]), draw.choice([1, 1, 2, 3]), draw.randint(1, 3)
    size = draw.choice([(1, 1), (2, 3), (3, 140), (19, 7), (35, 16), (6, 9)])
    taps, units = (draw.randint(1, 4), draw.randint(1, 4)), draw.choice([0, 0, 2, 5])
    n, groups = (1, min(groups, 2)) if size[0] > 6 else (n, groups)  # the interpreter is slow

    def rows():
        return draw.choice([1, n])

    inputs = {
        "u": torch.randn(n, draw.choice([groups, max(1, groups - 1)]), *size),
        "b": draw.choice([None, 0.3 * torch.randn(n, groups, m, 2, *size)]),
        "bank": torch.randn(groups, m, *taps) / (taps[0] * taps[1]) ** 0.5,
        "threshold": 0.2 + torch.rand(rows(), groups, m, *draw.choice([(1, 1), (1, 1), size])),
        "gamma": 0.2 + torch.rand(rows(), groups, m),
        "threshold_map": draw.choice([None, 0.5 + torch.rand(rows(), groups, *size)]),
    }
    if units:
        inputs["gate_hidden"] = 0.1 * torch.randn(rows(), units, 2 * groups * m + 1)
        inputs["gate_output"] = 0.2 * torch.randn(rows(), groups * m, units + 1)
    return {name: x for name, x in inputs.items() if x is not None}, draw.randint(0, 3)


def stepped(step, inputs, radius, to, twice=False):
    given = {name: x.to(to).requires_grad_() for name, x in copy.deepcopy(inputs).items()}
    tables = {name: x for name, x in given.items() if name not in ("u", "b", "bank")}
    params = Parameters(reference.fold(given["bank"]), gate_radius=radius, **tables)
    rhs, b = step(given["u"], given.get("b"), params)
    loss = sum((x * torch.arange(x.numel()).cos().reshape(x.shape).to(x)).sum() for x in (rhs, b))
    if twice:
        loss = (
            torch.autograd.grad(loss + rhs.square().sum(), given["u"], create_graph=True)[0]
            .square()
            .sum()
        )
    grads = torch.autograd.grad(loss, [*given.values()])
    return {"rhs": rhs, "new b": b} | dict(zip(given, grads, strict=True))


def check_step(seed, device, twice=False):
    inputs, radius = random_step(seed)
    expected = stepped(reference.folded_step, inputs, radius, torch.float64, twice)
    actual = stepped(operators.step, inputs, radius, device, twice)
    for name, value in expected.items():
        if value.abs().max() > 1e-9:  # a single pixel has no differences
            agree(actual[name], value, name)


@pytest.mark.parametrize("seed", range(6 if HAS_GPU else 12))  # a GPU compiles for each
@pytest.mark.slow
def test_a_step(seed, device):
    check_step(seed, device)


def test_the_widest_filters(device):
    inputs = {"u": torch.randn(1, 1, 4, 11), "bank": torch.randn(1, 1, 7, 7) / 7}
    inputs |= {"threshold": torch.ones(1, 1, 1, 1, 1), "gamma": torch.ones(1, 1, 1)}
    expected = stepped(reference.folded_step, inputs, 0, torch.float64)
    for name, value in stepped(operators.step, inputs, 0, device).items():
        agree(value, expected[name], name)


def test_a_double_backward(device):
    check_step(3, device, twice=True)


def test_offsets_of_64_bits(device, monkeypatch):
    monkeypatch.setattr("vtv_torch.backends.triton.launch._LARGEST_INT32", 0)
    check_step(3, device)


def check_layer(layer, device, *arguments, shape):
    """A gradient jumps where rounding takes a value across a clamp or a ReLU.

    In the larger models one picture in about five has such a value, on the torch path in float32
    too. So every result must agree, and all gradients for one of up to four pictures.
    """
    for remaining in reversed(range(4)):
        image, results = 0.5 + 0.1 * torch.randn(shape), []
        for backend, to in (("torch", torch.float64), ("triton", device)):
            own, x = copy.deepcopy(layer).to(to), image.to(to, copy=True).requires_grad_()
            own.backend = backend
            u = own(x, *(a.to(to) if torch.is_tensor(a) else a for a in arguments))
            (u * torch.arange(u.numel()).cos().reshape(u.shape).to(u)).sum().backward()
            grads = {name: p.grad for name, p in own.named_parameters()}
            results.append({"result": u, "image": x.grad} | grads)
        expected, actual = results
        agree(actual["result"], expected["result"])
        with contextlib.suppress(*[AssertionError] * remaining):
            for name, value in expected.items():
                agree(actual[name], value, name)
            return


@pytest.mark.parametrize(
    ("options", "shape", "more"),
    [
        ({"iterations": 1}, (1, 1, 9, 14), ()),
        ({"boundary": "periodic", "learnable": True}, (2, 1, 3, 11), (torch.tensor([0.05, 0.2]),)),
        (
            {"boundary": "periodic", "filters": "identity"},
            (1, 1, 7, 8),
            (0.1, torch.ones(3, 3) / 9),
        ),
        ({"boundary": "periodic", "dims": 3, "iterations": 1}, (1, 1, 2, 1, 4), (0.1,)),
    ],
)
@pytest.mark.slow
def test_a_layer(options, shape, more, device):
    check_layer(VTVSplitBregman(**{"iterations": 2} | options), device, *more, shape=shape)


@pytest.mark.parametrize("name", pretrained_names() if HAS_GPU else ["gray", "color"])
@pytest.mark.slow
def test_a_shipped_model(name, device):
    layer = VTVSplitBregman.from_pretrained(name)
    if layer.task != "deblur":  # whose tensors depend on the boundary
        layer.boundary = "periodic"
    check_layer(
        layer, device, 0.1, shape=(1, layer.channels or 1, *((16, 8) if HAS_GPU else (2, 12)))
    )


def test_maps_of_lambda(device):
    image, lam, results = torch.rand(1, 2, 2, 9), 0.1 * torch.rand(1, 1, 2, 9), []
    for backend, to in (("torch", torch.float64), ("triton", device)):
        own = lam.to(to, copy=True).requires_grad_()
        u = functional.split_bregman(image.to(to), own, 1, 2, boundary="periodic", backend=backend)
        results.append((u, *torch.autograd.grad(u.square().sum(), own)))
    for actual, expected in zip(results[1], results[0], strict=True):
        agree(actual, expected)


def small(device, **options):
    options = {"iterations": 1, "boundary": "periodic", "backend": "triton"} | options
    return VTVSplitBregman(**options).to(device), torch.rand(1, 1, 2, 8, device=device)


def calls(run):
    """The names of our operators that it runs."""
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        run()
    return {event.name for event in profile.events() if event.name.startswith("vtv::")}


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_under_autocast(dtype, device):
    layer, image = small(device, learnable=True, gate=4)
    half = image.to(dtype).requires_grad_()
    with torch.autocast(device.type, dtype):
        u = layer(half, 0.1)
        assert "vtv::triton_step_backward" in calls(u.float().square().sum().backward)
    assert u.dtype == half.grad.dtype == dtype
    assert u.equal(layer(half.float(), 0.1).to(dtype))


@pytest.mark.slow
def test_a_compiled_layer_keeps_the_kernels(device):
    layer, image = small(device, learnable=True)
    compiled = torch.compile(layer, fullgraph=True, backend="inductor" if HAS_GPU else "aot_eager")
    compiled(image, 0.1).sum().backward()  # which compiles, outside the profile
    layer.zero_grad()
    names = calls(lambda: compiled(image, 0.1).square().sum().backward())
    assert names == {"vtv::triton_step", "vtv::triton_step_backward"}
    expected = torch.autograd.grad(layer(image, 0.1).square().sum(), layer.strength.learned)[0]
    agree(layer.strength.learned.grad, expected.cpu())


def test_the_operators_are_registered_rightly(device):
    shapes = (
        (1, 1, 3, 4),
        (1, 1, 2, 2, 3, 4),
        (1, 4, 2, 2),
        (1, 1, 2, 1, 1),
        (1, 1, 2),
        (1, 3, 5),
        (1, 2, 4),
        (1, 1, 3, 4),
    )
    inputs = [torch.rand(x, device=device, requires_grad=True) for x in shapes]
    checks = ("test_schema", "test_autograd_registration", "test_faketensor")
    torch.library.opcheck(torch.ops.vtv.triton_step.default, (*inputs, 1), test_utils=checks)
    given = [x.detach() for x in inputs]
    arguments = given[0].clone(), given[1].clone(), [True] * 8, *given, 1
    torch.library.opcheck(torch.ops.vtv.triton_step_backward.default, arguments, test_utils=checks)


@pytest.mark.parametrize("lacking", ["isotropic", "prox", "float64", "wide", "vmap"])
def test_what_it_lacks_takes_the_torch_path(lacking, device, monkeypatch):
    options = {"isotropic": {"isotropic": True}, "prox": {"prox": lambda v, limit: v / 2}}
    options["wide"] = {"filters": torch.rand(2, 13, 13)}
    layer, image = small(device, **options.get(lacking, {}))
    image = image.double() if lacking == "float64" else image
    monkeypatch.delattr(launch, "start")
    call = torch.vmap(layer) if lacking == "vmap" else layer
    result, layer.backend = call(image, sigma=0.1), "torch"
    assert result.equal(call(image, sigma=0.1))


def test_a_batch_whose_state_has_over_2_to_the_31_values(device):
    if HAS_GPU and torch.cuda.mem_get_info()[0] < 30e9:
        pytest.skip("it needs 30 GB")
    count, side = (120, 1024) if HAS_GPU else (2, 1)  # the interpreter only rehearses it
    layer, image = (
        small(device, iterations=2)[0],
        torch.rand(1, 1, side, 1024 if HAS_GPU else 8, device=device),
    )
    agree(layer(image.expand(count, -1, -1, -1), 0.1)[-1:], layer(image, 0.1).cpu())


def test_a_result_and_its_gradients_repeat(device):
    """On a GPU, this would show a race."""
    layer, image = small(device, learnable=True, learn_filters=True, gate=2)
    if HAS_GPU:
        layer = VTVSplitBregman.from_pretrained("gray", backend="triton").to(device)
        image = torch.rand(4, 1, 200, 300, device=device)
    runs = []
    for _ in range(2):
        u = layer(image.requires_grad_(), 0.1)
        runs.append([u, *torch.autograd.grad(u.square().sum(), [image, *layer.parameters()])])
    assert all(x.equal(y) for x, y in zip(*runs, strict=True))
    layer.backend = "torch"
    agree(runs[0][0], layer.cpu().double()(image.cpu().double(), 0.1))


@needs_gpu
def test_a_cuda_graph_replays_it(device):
    layer = VTVSplitBregman.from_pretrained("gray", backend="triton").to(device)
    image, graph = torch.rand(2, 1, 40, 48, device=device), torch.cuda.CUDAGraph()
    with torch.no_grad():
        layer(image, 0.1)
        torch.cuda.synchronize()
        with torch.cuda.graph(graph):
            replayed = layer(image, 0.1)
        image.uniform_()
        graph.replay()
        agree(replayed, layer(image, 0.1).cpu())


@needs_gpu
def test_auto_takes_the_kernels_unless_triton_cannot_start(device, monkeypatch):
    layer, image = small(device, backend="auto", learnable=True)
    assert calls(lambda: layer(image, 0.1).sum().backward())
    expected = layer(image, 0.1).cpu()
    monkeypatch.setattr(operators, "_obstacle_on_cuda", operators._obstacle_on_cuda.__wrapped__)
    monkeypatch.setattr("triton.runtime.driver", None)
    assert not calls(lambda: layer(image, 0.1).sum().backward())
    agree(layer(image, 0.1), expected)
    with pytest.raises(RuntimeError, match=r"^backend='triton' cannot run: Triton cannot start"):
        small(device)[0](image)


@needs_gpu
def test_a_stream_does_not_read_constants_that_another_is_still_to_write(device):
    layer, image = VTVSplitBregman().to(device), torch.rand(1, 1, 333, 777, device=device)
    layer(image[..., :20, :20], 0.1)  # which compiles
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        torch.cuda._sleep(10**9)
        late = layer(image, 0.1)
    early = layer(image, 0.1)
    torch.cuda.synchronize()
    assert early.equal(late)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_extreme_ranges_and_a_nan_that_stays_in_its_sample(scale, device):
    layer, _ = small(device, gate=2, learnable=True)
    torch.nn.init.normal_(layer.gate.second, std=0.1)
    image = scale * torch.rand(2, 1, 5, 7, device=device)
    image[0, 0, 2, 3] = torch.nan
    actual, layer.backend = layer(image, 0.1 * scale, data_range=scale), "torch"
    assert actual[0].isnan().all()
    agree(actual[1], layer(image.double(), 0.1 * scale, data_range=scale)[1].cpu())
