"""The gradient of `shrinkage` on a row, and then that of ``v = ∇z + b``."""

from typing import NamedTuple

from ..runtime.compiling import inlined, routine
from ..runtime.rows import clamp_backward
from ..runtime.simd import Rows, Vec
from .blocks import add, block, fetch, get, number, put, wrap_blocks
from .framelet import (
    Bank,
    Divergence,
    analyse_planes,
    close_block,
    difference,
    diverge,
    divergence_at,
)
from .gating import GateRows, Window, factor_of, hidden_layer, move_means
from .gating_backward import (
    BATCH,
    Features,
    Layers,
    add_gate_gradient,
    keep_features,
    length_backward,
    perceptron_backward,
)
from .layout import Sizes
from .lines import Patch
from .products import product
from .shrinkage import Shrinkage, clamp_and_diverge
from .thresholds import Thresholds, move_thresholds, move_thresholds_backward


class Seeds(NamedTuple):
    """The gradients of a row's results."""

    rhs: Patch  # of the next row
    z: Rows  # F of that, on this row
    below: Rows  # and on a block of the next
    b: Rows
    valid: Rows  # ones as far as the image goes
    gamma: Rows  # which is a factor on the gradient of the right-hand side


class Grads(NamedTuple):
    """Those of its inputs. That of γ is a block of partial sums."""

    v: Rows
    tau: Thresholds
    gamma: Rows
    features: Features
    own: bool  # whether the row is the strip's, so that it counts towards the weights' gradients


class Network(NamedTuple):
    transposed: tuple[Rows, Rows]  # the matrices, as a `GateRows` takes them
    factors: Rows  # on the thresholds of a block: ones, without a gate
    lengths: Window
    matrices: tuple[Rows, Rows]  # as the `Parameters` has them
    layers: Layers


@inlined
def _put_factor(factors: Rows, i: int, logit: Vec) -> None:
    put(factors, i, factor_of(logit))


_second_layer = product(_put_factor, biased=True)


@inlined
def _clamps_backward(
    row: Shrinkage, seeds: Seeds, grads: Grads, gate: tuple[Rows, Rows], j: int, s: Sizes
) -> None:
    (factors, grad_logits), inside = gate, get(seeds.valid, j)
    v, grad_v, grad_b = block(row.v, j), block(grads.v, j), block(seeds.b, j)
    inverse_spacing = inside * row.inverse_spacing[0], inside * row.inverse_spacing[1]
    for i in range(s.bands):
        fetch(grad_b, i)
        gain, gamma = get(factors, i), number(seeds.gamma, i)
        limit = get(row.tau.units, i) * gain
        grad_w = difference(block(seeds.z, j), i, get(seeds.below, i))
        across = clamp_backward(
            get(v, 2 * i), limit, gamma, get(grad_b, 2 * i) * inside, grad_w[0] * inverse_spacing[0]
        )
        put(grad_v, 2 * i, across[0])
        below = get(grad_b, 2 * i + 1) * inside, grad_w[1] * inverse_spacing[1]
        down = clamp_backward(get(v, 2 * i + 1), limit, gamma, below[0], below[1])
        put(grad_v, 2 * i + 1, down[0])
        grad_unit = (across[1] + down[1]) * gain
        add(grads.tau.units, i, grad_unit)
        add(grads.gamma, i, across[2] + down[2])
        # A factor f of x + √(x² + 1) has the derivative 2f² / (f² + 1).
        put(grad_logits, i, grad_unit * (limit * 2.0 / (gain * gain + 1.0)))


@routine
def shrink_backward(
    row: Shrinkage,
    network: Network,
    bank: Bank,
    seeds: Seeds,
    grads: Grads,
    again: tuple[bool, Divergence],
    kept: int,
    s: Sizes,
) -> int:
    """Write the gradient of ``v`` through the clamps, and those of the gate's features.

    If ``again``, it makes the row's ``t`` too, which the filters' gradient needs. ``kept`` counts
    the blocks in the gate's batch, and is returned.
    """
    (first, second), factors, lengths, matrices, layers = network
    for j in range(s.blocks):
        move_thresholds(row.tau, j, False, s)
        if s.units:
            gate = GateRows(first, second, block(layers.hidden, kept))
            hidden = hidden_layer(gate, lengths, j, row.coming, s)
            _second_layer(second, hidden, factors, 0, s.bands)
        analyse_planes(seeds.rhs, j, bank, seeds.below, s)
        _clamps_backward(row, seeds, grads, (factors, block(layers.grad_logits, kept)), j, s)
        if s.units:
            perceptron_backward(matrices, layers, kept, grads.features, j, s)
        if not grads.own:
            continue
        move_thresholds_backward(row.tau, grads.tau, j, s)
        if again[0]:
            v, here = block(row.v, j), divergence_at(again[1], j)
            for i in range(s.bands):
                limit, gamma = get(row.tau.units, i) * get(factors, i), number(seeds.gamma, i)
                gains = gamma * row.inverse_spacing[0], gamma * row.inverse_spacing[1]
                clamp_and_diverge(v, i, limit, gains, here)
            close_block(again[1], j, s)
        if s.units:
            keep_features(lengths, j, block(layers.features, kept), s)
            kept = (kept + 1) % BATCH
            add_gate_gradient(layers, BATCH * (kept == 0), s)
    wrap_blocks(seeds.z, s.bands, 1, s)
    return kept


@routine
def measure_backward(
    row: Shrinkage, lengths: Rows, valid: Rows, grads: Grads, out: Divergence, s: Sizes
) -> None:
    """Add what reaches ``v`` and the thresholds through the lengths, and make ``∇ᵀ`` of that."""
    own, means, _ = grads.features
    for j in range(s.blocks):
        grad_v, here = block(grads.v, j), divergence_at(out, j)
        if s.units:
            move_thresholds(row.tau, j, True, s)
            move_means(means, j, s)
            for i in range(s.bands):
                grad = (get(block(own, j), i) + get(means.means, i)) * get(valid, j)
                grad = grad / get(block(lengths, j), i)
                length_backward(block(row.v, j), i, grad, (row.tau, grads.tau), grad_v)
            move_thresholds_backward(row.tau, grads.tau, j, s)
        for i in range(s.bands):
            across, down = get(grad_v, 2 * i), get(grad_v, 2 * i + 1)
            diverge(here, i, across * row.inverse_spacing[0], down * row.inverse_spacing[1])
        close_block(out, j, s)
