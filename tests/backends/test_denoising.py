"""A whole denoising solve in the kernels, against the torch path."""

import numpy as np
import pytest
import torch

from vtv_torch import VTVSplitBregman, filter_bank
from vtv_torch.backends.cpu import denoising
from vtv_torch.backends.cpu.step import launch
from vtv_torch.solver import Options, Parameters, Problem, solve

from ..helpers import close, perturbed


def node_names(x):
    seen, pending = set(), [x.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [following for following, _ in node.next_functions]
    return [node.name() for node in seen]


@pytest.mark.parametrize("wanted", ["", "penalty", "strength", "image"])
@pytest.mark.parametrize("options", [{}, {"learn_filters": True, "gate": 2, "color": True}])
def test_a_solve_in_one_node_has_torchs_first_and_second_derivatives(options, wanted):
    layer = VTVSplitBregman(iterations=3, learnable=True, boundary="periodic", **options)
    image, seed = torch.rand(2, 2, 3, 32, 48).double()
    named = [("image", image), *perturbed(layer).double().named_parameters()]
    inputs = [x for name, x in named if x.requires_grad_(name.startswith(wanted)).requires_grad]
    results = []
    for layer.backend in ("torch", "fused"):
        u = layer(image, torch.tensor([0.05, 0.1]))
        loss = u.mul_(seed).square().sum()  # the caller may write to the result
        first = torch.autograd.grad(loss, inputs, retain_graph=True)
        again = torch.autograd.grad(loss, inputs, create_graph=True)
        second = torch.autograd.grad(sum(x.sin().sum() for x in again), inputs)
        results.append((u, first, again, second))
    assert node_names(u).count("_SolveBackward") == 1 and "_StepBackward" not in node_names(u)
    close(results[1], results[0], 1e-7)


def both_ways(image, schedule, leaves, **options):
    seed, results = torch.randn_like(image), []
    for backend in ("torch", "fused"):
        settings = Options(backend=backend, **options)
        with torch.no_grad():
            plain = solve(Problem(image), schedule, settings)[0]
        u = solve(Problem(image), schedule, settings)[0]
        results.append((plain, u, torch.autograd.grad(u, leaves, seed)))
    assert "_SolveBackward" in node_names(u)
    close(results[1], results[0], 1e-9)


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("update", ["exact", "simplified"])
@pytest.mark.parametrize("kind", ["plain", "map", "level", "gate"])
@pytest.mark.parametrize(
    ("iterations", "rows"), [(1, (1, 1)), (4, (2, 3)), (4, (4, 1)), (2, (3, 2))]
)
def test_tables_of_any_length(iterations, rows, kind, update, count, threads):
    def rand(*shape):
        return (0.5 + torch.rand(shape, dtype=torch.float64)).requires_grad_()

    threads(count)
    image, gate = rand(3, 1, 70, 45), (rand(2, 1, 1, 4, 19), rand(3, 3, 1, 9, 5))
    threshold = rand(rows[0], 3, 1, 9, *((70, 45) if kind == "map" else (1, 1)))
    gamma, level = rand(rows[1], 1, 1, 9), rand(1, 1, 70, 45)
    threshold.data /= 20
    schedule = Parameters(
        filter_bank()[None, None], threshold, gamma, mu=gamma[..., 0], iterations=iterations
    )
    leaves = [image, threshold, gamma]
    if kind == "level":
        schedule, leaves = schedule.replace(threshold_map=level), [*leaves, level]
    if kind == "gate":
        first, second = (((x - 1) / 4).detach().requires_grad_() for x in gate)
        schedule = schedule.replace(gate_hidden=first, gate_output=second, gate_radius=2)
        leaves += [first, second]
    both_ways(image, schedule, leaves, update=update)


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("part", [1, 2_500_000])
@pytest.mark.parametrize("iterations", [1, 2, 3])
@pytest.mark.parametrize("kind", ["plain", "map", "gate"])
def test_a_few_samples_at_a_time_give_every_bit_of_the_whole(
    kind, iterations, part, count, threads, monkeypatch
):
    """With a graph, the batch is solved whole. Each sample has its own weights."""
    threads(count)
    options = {"gate": 3, "learn_filters": True, "color": True} if kind == "gate" else {}
    layer = perturbed(VTVSplitBregman(iterations=iterations, learnable=True, **options))
    image = torch.rand(7, 3 if options else 1, 100, 90)
    sigma = 0.02 + 0.1 * torch.rand((7, 1, 100, 90) if kind == "map" else 7)
    whole, given, sizes = layer(image, sigma), image.clone(), []
    monkeypatch.setattr(denoising, "_PART", part)
    monkeypatch.setattr(denoising, "_PARTS", 2)

    def poisoned(shape, dtype, largest=False):
        sizes.extend(shape[:1] * largest)
        return np.full(shape, np.nan, dtype)

    monkeypatch.setattr(launch, "empty", poisoned)
    with torch.no_grad():
        assert torch.equal(layer(image, sigma), whole) and torch.equal(image, given)
        assert sizes == [2 if part > 1 and not options else 1] * count
        layer.backend = "torch"
        close(whole, layer(image, sigma), 1e-4)


@pytest.mark.parametrize("low_memory", [False, True])
@pytest.mark.parametrize("learning", [False, True])
def test_the_papers_bank_in_some_iterations_only(learning, low_memory):
    """Its shortcut keeps ``b`` in another order, so it must not be taken."""
    layer = VTVSplitBregman(iterations=3, learnable=True, learn_filters=True, low_memory=low_memory)
    layer, image, results = layer.double(), torch.rand(1, 1, 30, 40).double(), []
    layer.bank.learned.requires_grad_(learning).data[1] += 0.02
    for layer.backend in ("torch", "fused"):
        u = layer(image.requires_grad_())
        results.append((u, torch.autograd.grad(u.square().sum(), image)))
    close(results[1], results[0], 1e-9)


def test_a_batch_of_gradients():
    layer, image = VTVSplitBregman(iterations=2).double(), torch.rand(20, 20).double()
    u, seeds = layer(image.requires_grad_()), torch.randn(2, 20, 20).double()
    single = [torch.autograd.grad(u, image, seed, retain_graph=True)[0] for seed in seeds]
    close(torch.autograd.grad(u, image, seeds, is_grads_batched=True)[0], torch.stack(single), 1e-9)


def test_a_hot_pixel_leaves_no_trail_in_the_gates_running_sums():
    layer, image = VTVSplitBregman.from_pretrained("gray"), 0.5 + 0.05 * torch.randn(100, 200)
    image[20, 30] = 300
    with torch.no_grad():
        actual, layer.backend = layer(image, 0.05), "torch"
        close(actual, layer.double()(image.double(), 0.05).float(), 5e-4)
