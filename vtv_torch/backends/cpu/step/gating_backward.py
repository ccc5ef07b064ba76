"""The gradient of `gating`: from the logits to the features, and from those to ``v``."""

from typing import NamedTuple

from ..runtime.compiling import allocating, inlined, routine
from ..runtime.rows import Pool, fill, scratch
from ..runtime.simd import BLOCK, LANES, Rows, Vec, at, if_less
from .blocks import add, block, blocks_of, get, put
from .gating import Window, push, window_at
from .layout import Sizes
from .products import Terms, correlate, mix, product
from .thresholds import Thresholds

BATCH = 16  # blocks whose layers are kept, since a weight's gradient is a sum over pixels


class Layers(NamedTuple):
    """A batch of each layer's values and gradients. A band of ones follows the values."""

    features: Rows
    hidden: Rows
    grad_hidden: Rows
    grad_logits: Rows
    first_sums: Rows  # the matrices' gradients, lane by lane
    second_sums: Rows


@allocating
def layer_rows(pool: Pool, s: Sizes) -> Layers:
    features = blocks_of(pool, 3 * s.bands + 2 * s.units + 2 | 1, BATCH, 0)
    hidden = at(features, 0, (2 * s.bands + 1) * BLOCK)
    grad_hidden = at(hidden, 0, (s.units + 1) * BLOCK)
    grad_output = at(grad_hidden, 0, s.units * BLOCK)
    first_sums = scratch(pool, s.units, (2 * s.bands + 1) * LANES)
    second_sums = scratch(pool, s.bands, (s.units + 1) * LANES)
    return Layers(features, hidden, grad_hidden, grad_output, first_sums, second_sums)


@inlined
def fill_ones(layers: Layers) -> None:
    for k in range(BATCH):
        fill(block(layers.grad_hidden, k), -BLOCK, 0, 1.0)
        fill(block(layers.hidden, k), -BLOCK, 0, 1.0)


@routine
def add_gate_gradient(layers: Layers, blocks: int, s: Sizes) -> None:
    if blocks:
        features, hidden = layers.features, layers.hidden
        correlate(features, 2 * s.bands + 1, layers.grad_hidden, s.units, blocks, layers.first_sums)
        correlate(hidden, s.units + 1, layers.grad_logits, s.bands, blocks, layers.second_sums)


@inlined
def _if_active(out: tuple[Rows, Rows], i: int, grad: Vec) -> None:
    hidden, grads = out
    put(grads, i, if_less(0.0, get(hidden, i), grad, 0.0))


_mix_if_active = product(_if_active)


class Features(NamedTuple):
    """The gradients of the gate's features."""

    own: Rows  # of the lengths themselves
    means: Window
    both: Rows  # on one block


@inlined
def perceptron_backward(
    matrices: tuple[Rows, Rows], layers: Layers, k: int, out: Features, j: int, s: Sizes
) -> None:
    """Carry the logits' gradient in block ``k`` of the batch to block ``j`` of the row."""
    logits, grad_hidden = block(layers.grad_logits, k), block(layers.grad_hidden, k)
    units = block(layers.hidden, k), grad_hidden
    _mix_if_active(matrices[1], Terms((logits,), None, s.bands), units, 0, s.units)
    mix(matrices[0], Terms((grad_hidden,), None, s.units), out.both, 0, 2 * s.bands)
    for i in range(s.bands):
        put(block(out.own, j), i, get(out.both, i))
        push(window_at(out.means, j), i, get(out.both, s.bands + i))


@inlined
def keep_features(lengths: Window, j: int, features: Rows, s: Sizes) -> None:
    for i in range(s.bands):
        put(features, i, get(block(lengths.ring, j), i))
        put(features, s.bands + i, get(lengths.means, i))


@inlined
def length_backward(
    v: Rows, i: int, grad: Vec, taus: tuple[Thresholds, Thresholds], grad_v: Rows
) -> None:
    """Add what reaches ``v`` and its threshold, from a length's gradient over that length."""
    across, down, grad = get(v, 2 * i), get(v, 2 * i + 1), grad * get(taus[0].scales, i)
    add(grad_v, 2 * i, grad * across)
    add(grad_v, 2 * i + 1, grad * down)
    inverse = get(taus[0].scales, i) * get(taus[0].units, i)
    add(taus[1].units, i, grad * (across * across + down * down) * (inverse * -1.0))
