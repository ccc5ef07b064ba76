"""Compilation, export and function transforms."""

import pytest
import torch

from vtv_torch import VTVSplitBregman

from .helpers import close, make_layer, perturbed, uneven_kernel


@pytest.fixture(
    params=["fixed", "learnable", "metered"]
    + [
        pytest.param(name, marks=pytest.mark.slow)
        for name in ("scaled", "gray", "color-real", "color-large")
    ]
)
def layer(request):
    """Tracing takes seconds for each iteration, so one shipped model stands for each kind."""
    return make_layer(request.param)


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def with_gradients(module, *args):
    image = args[0].clone().requires_grad_()
    result = module(image, *args[1:])
    return result, torch.autograd.grad(result.square().sum(), [image, *module.parameters()])


def test_compile(layer):
    """In float64: float32's rounding can put a value on the other side of a threshold."""
    args = torch.rand(2, 3, 12, 14).double(), torch.tensor([0.03, 0.1]).double()
    compiled = torch.compile(layer.double(), fullgraph=True, backend="aot_eager")
    close(with_gradients(compiled, *args), with_gradients(layer, *args), 1e-8)


@pytest.mark.slow
def test_compile_with_dynamic_shapes_compiles_once(layer):
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend="eager")
    images = [torch.rand(shape) for shape in [(2, 3, 20, 30), (4, 3, 41, 33), (5, 3, 150, 18)]]
    with torch._dynamo.config.patch(error_on_recompile=True):
        for image in images:
            close(compiled(image, 0.04), layer(image, 0.04))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Torchinductor does not support")
@pytest.mark.parametrize("dynamic", [False, True])
def test_inductor(dynamic):
    """With dynamic shapes it is given σ: Inductor takes minutes over the measuring."""
    options = {"sigma": 0.1} if dynamic else {"learn_filters": True, "gate": 3}
    layer = perturbed(VTVSplitBregman(iterations=2, learnable=True, **options))
    compiled = torch.compile(layer, fullgraph=True, dynamic=dynamic)
    for shape in [(2, 1, 12, 14), (3, 1, 37, 21)][: 1 + dynamic]:
        image = torch.rand(shape)
        close(with_gradients(compiled, image), with_gradients(layer, image), 1e-3)


@pytest.mark.slow
def test_compile_with_every_input_and_a_stopping_rule():
    layer = VTVSplitBregman(iterations=6, tol=5e-2)
    args = torch.rand(2, 1, 16, 18), "auto", uneven_kernel(3, 3), torch.rand(16, 18) > 0.1
    close(torch.compile(layer, fullgraph=True, backend="aot_eager")(*args), layer(*args))


def test_export_needs_no_operator_of_ours(layer):
    image = torch.rand(2, 3, 12, 14)
    program = torch.export.export(layer, (image,))
    assert not any(str(node.target).startswith("vtv.") for node in program.graph.nodes)
    close(program.module()(image), layer(image), 1e-4)


def test_a_compiled_graph_has_our_operators_and_a_strict_export_has_none():
    layer, image, graphs = VTVSplitBregman(iterations=1), torch.rand(1, 1, 12, 14), []
    torch.compile(layer, fullgraph=True, backend=lambda x, _: graphs.append(x) or x)(image, 0.1)
    graphs.append(torch.export.export(layer, (image, 0.1), strict=True).graph_module)
    assert ["torch.ops.vtv." in x.print_readable(False) for x in graphs] == [True, False]


@pytest.mark.slow
def test_export_with_dynamic_shapes():
    layer, auto = VTVSplitBregman(iterations=2), torch.export.Dim.DYNAMIC
    shapes = ({0: auto, 2: auto, 3: auto},)
    program = torch.export.export(layer, (torch.rand(2, 1, 20, 30),), dynamic_shapes=shapes)
    image = torch.rand(3, 1, 170, 45)
    close(program.module()(image), layer(image))


def in_onnx_runtime(layer, args, path, sides=None):
    import onnxruntime

    options = {"dynamo": True, "verbose": False, "optimize": False, "dynamic_shapes": sides}
    torch.onnx.export(layer.eval(), args, path, **options)
    session = onnxruntime.InferenceSession(path)

    def run(*args):
        feed = {slot.name: x.numpy() for slot, x in zip(session.get_inputs(), args, strict=True)}
        return torch.from_numpy(session.run(None, feed)[0])

    return run


@pytest.mark.slow
def test_onnx(layer, tmp_path):
    args = (torch.rand(2, 3, 12, 20), torch.tensor([0.03, 0.1]))
    close(in_onnx_runtime(layer, args, tmp_path / "layer.onnx")(*args), layer(*args), 1e-3)


SIZES = [(2, 1, 1, 1), (1, 1, 7, 9), (3, 1, 40, 33), (1, 1, 270, 18)]


@pytest.mark.parametrize(
    "options",
    [
        {"gate": 2, "scales": 2, "task": "denoise"},
        {"boundary": "periodic"},
    ],
)
@pytest.mark.slow
def test_one_onnx_file_serves_every_size(options, tmp_path):
    layer = perturbed(VTVSplitBregman(iterations=1, learnable=True, **options))
    sides = ({0: "n", 2: "h", 3: "w"},)
    run = in_onnx_runtime(layer, (torch.rand(2, 1, 20, 30),), tmp_path / "layer.onnx", sides)
    for image in map(torch.rand, SIZES["boundary" in options :]):  # a periodic pixel is an error
        close(run(image), layer(image), 1e-4)


@pytest.mark.slow
def test_onnx_with_a_kernel_and_a_mask(tmp_path):
    def inputs(*size):
        image, mask = torch.rand(1, 1, *size), torch.rand(size) > 0.2
        return image, torch.tensor([0.05]), uneven_kernel(3, 5), mask

    layer, sides = VTVSplitBregman(iterations=2), ({2: "h", 3: "w"}, None, None, {0: "h", 1: "w"})
    run = in_onnx_runtime(layer, inputs(12, 20), tmp_path / "layer.onnx", sides)
    for args in (inputs(12, 20), inputs(45, 9)):
        close(run(*args), layer(*args), 1e-3)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*deprecated")
@pytest.mark.parametrize("name", ["fixed", "metered", "scaled"])
def test_a_traced_module_is_right_at_other_sizes(name):
    layer = make_layer(name)
    traced = torch.jit.trace(layer, torch.rand(1, 3, 40, 50), check_trace=False)
    for size in [(7, 9), (64, 33), (270, 18)]:
        image = torch.rand(1, 3, *size)
        close(traced(image), layer(image), 1e-3)


def test_vmap_grad_and_jvp(layer):
    image, direction = torch.rand(2, 2, 3, 9, 10, dtype=torch.float64)
    sigma = torch.tensor([0.03, 0.1], dtype=torch.float64)
    close(torch.func.vmap(layer)(image, sigma), layer(image, sigma), 1e-8)
    expected = with_gradients(layer, image)[1][0]
    each = torch.func.vmap(torch.func.grad(lambda x: layer(x).square().sum()))(image)
    close(each, expected, 1e-7)
    result, tangent = torch.func.jvp(layer, (image,), (direction,))
    close((2 * result * tangent).sum(), (expected * direction).sum(), 1e-7)
    with torch.autograd.forward_ad.dual_level():
        dual = layer(torch.autograd.forward_ad.make_dual(image, direction))
        close(torch.autograd.forward_ad.unpack_dual(dual).tangent, tangent, 1e-8)


def test_double_backward(layer):
    image = torch.rand(1, 3, 7, 8, dtype=torch.float64, requires_grad=True)

    def energy(x):
        return layer(x).square().sum()

    (first,) = torch.autograd.grad(energy(image), image, create_graph=True)
    (second,) = torch.autograd.grad(first.square().sum(), image)
    close(second, torch.func.grad(lambda x: torch.func.grad(energy)(x).square().sum())(image), 1e-6)
