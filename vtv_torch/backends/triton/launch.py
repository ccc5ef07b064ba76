"""Allocate a step's arrays, and start its kernels. The bank has been through `reference.fold`."""

import contextlib
from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from ..convolution import wrap
from . import auxiliary, gate, shrinkage

# The sizes of the programs were tuned on an H100. A search would change the order of the sums.
_STRIP, _TALL, _BOX_TALL = 16, 4, 16  # rows
_MOST_TAPS, _MOST_BANDS = 36, 27  # of which a thread's registers hold several pixels' worth
_REGISTERS = 255  # that a thread can have
_RUN = 4096  # pixels in one sum of products
_LARGEST_INT32 = 2**31 - 1


def _parts(count: int, size: int) -> int:
    return -(-count // size)


def options(arguments: dict[str, Any]) -> dict[str, int | None]:
    """A loop that gains by software pipelining asks for that itself."""
    return {"num_warps": arguments["warps"], "num_stages": 1, "maxnreg": arguments.get("registers")}


def start(kernel: Any, grid: tuple[int, ...], arguments: dict[str, Any]) -> None:
    """With those of the arguments that it names. An array that is not among them is ``None``."""
    kernel[grid](*map(arguments.get, kernel.arg_names), **options(arguments))


class Step:
    """One step's inputs, under the names that the kernels have for them."""

    def __init__(
        self,
        u: Tensor,
        b: Tensor | None,
        bank: Tensor,
        threshold: Tensor,
        gamma: Tensor,
        first: Tensor | None,
        second: Tensor | None,
        level: Tensor | None,
        radius: int,
    ) -> None:
        self.image, self.radius = u.contiguous(), radius
        self.on_device = torch.cuda.device(u.device) if u.is_cuda else contextlib.nullcontext()
        (self.N, self.C, self.H, self.W), (_, pairs, KH, KW) = u.shape, bank.shape
        self.M, self.area = pairs // 2, self.H * self.W
        self.tall = min(_TALL if KH * KW <= _MOST_TAPS or first is not None else 1, self.H)
        self.rows = min(_STRIP, _parts(self.H, self.tall) * self.tall)
        units = 0 if first is None else first.shape[1]
        bands = self.C * self.M
        most = max(2 * bands, units, 2 * KW) * (self.H + _STRIP + KH) * (self.W + KW)
        self.named: dict[str, Any] = {
            **self._or_zero("b", b),
            "bank": bank.contiguous(),
            **{"C": self.C, "H": self.H, "W": self.W, "rows": self.rows, "u": self.image},
            **{"M": self.M, "KH": KH, "KW": KW, "F": bands, "UNITS": units},
            **{"TALL": self.tall, "PIXELS": 128, "warps": 4},
            "AT_EACH_PIXEL": threshold.shape[-2:] != (1, 1),
            "INDEX": tl.int32 if most <= _LARGEST_INT32 else tl.int64,
        }
        for name, table in (("threshold", threshold), ("gamma", gamma), ("level", level)):
            self.named[name] = None if table is None else table.contiguous()
            self.named[f"{name}_planes"] = 1 if table is None else len(table) * self.C
        for name, matrix in (("first", first), ("second", second)):
            self.named[name] = None if matrix is None else matrix.contiguous()
            self.named[f"{name}_stride"] = (
                0 if matrix is None or len(matrix) == 1 else matrix[0].numel()
            )

    def _or_zero(self, name: str, x: Tensor | None) -> dict[str, Any]:
        """Where there is no such array, the kernels get another that they do not read."""
        return {
            name: self.image if x is None else x.contiguous(),
            f"has_{name}": int(x is not None),
        }

    def _new(self, *shape: int) -> Tensor:
        return self.image.new_empty(shape)

    def _of_bands(self, *pair: int) -> Tensor:
        return self._new(self.N, self.C, self.M, *pair, self.H, self.W)

    def _lanes(self, rows: int) -> int:
        """Of a plane, where each takes so many rows of one column."""
        return _parts(self.H, rows) * self.W

    def _run(self, kernel: Any, planes: int, count: int, **arguments: Any) -> None:
        """On ``count`` pixels or lanes of each of so many planes."""
        arguments = self.named | arguments
        start(kernel, (planes * _parts(count, arguments["PIXELS"]),), arguments)

    def _shrink(self, **arguments: Any) -> Tensor:
        """Returns the ``Fᵀ∇ᵀ`` that the kernel ends in."""
        planes, lanes, out = self.N * self.C, self._lanes(self.rows), torch.empty_like(self.image)
        partial = self._new(planes, lanes, self.rows + self.named["KH"] - 1, self.named["KW"])
        self._run(shrinkage.shrink, planes, lanes, partial=partial, **arguments)
        self._run(auxiliary.gather, planes * self.H, self.W, partial=partial, out=out, warps=1)
        return out

    def _box_mean(self, source: Tensor, addend: Tensor | None = None) -> Tensor:
        out, tall = torch.empty_like(source), _BOX_TALL if self.H >= _BOX_TALL else self.tall
        named = {"source": source, "addend": addend, "RADIUS": self.radius, "TALL": tall}
        self._run(auxiliary.box_mean, self.N * self.named["F"], self._lanes(tall), out=out, **named)
        return out

    def _perceptron(self, kernel: Any, **arguments: Any) -> None:
        pixels = 256 if self.named["F"] <= _MOST_BANDS else 128
        self._run(kernel, self.N, self.area, PIXELS=pixels, **arguments)

    def _shrink_backward(self, **arguments: Any) -> None:
        """A program is one warp, so its sums need no barrier."""
        self._run(
            shrinkage.shrink_backward, self.N * self.C, self.area, PIXELS=32, warps=1, **arguments
        )

    def _products(self, left: Tensor, right: Tensor, columns: int, KW: int = 0) -> Tensor:
        """``(samples, rows, columns)``, for ``left`` of the shape ``(samples, rows, H, W)``."""
        runs, (samples, rows) = _parts(self.area, _RUN), left.shape[:2]
        out, side = self._new(samples, runs, rows, columns), 32
        arguments = {"left": left, "right": right, "out": out, "run": min(_RUN, self.area)}
        sizes = {"LEFT": rows, "RIGHT": columns, "KW": KW, "SIDE": side, "PIXELS": 32}
        grid = samples * runs, _parts(rows, side), _parts(columns, side)
        start(auxiliary.products, grid, self.named | arguments | sizes)
        return out.sum(1)

    def _gate(self, new: Tensor, keeps_hidden: bool = False) -> dict[str, Tensor]:
        """Run the gate if there is one, and return what it saw. That leaves ``v`` in ``new``."""
        if self.named["first"] is None:
            return {}
        own, factor = self._of_bands(), self._of_bands()
        self._run(shrinkage.analyse, self.N * self.C, self._lanes(self.tall), v=new, lengths=own)
        seen = {"own": own, "mean": self._box_mean(own)}
        if keeps_hidden:
            seen["hidden"] = self._new(self.N, self.named["UNITS"], self.H, self.W)
        self._perceptron(gate.perceptron, out=factor, **seen)
        self.named |= {"u": None, "b": new, "has_b": 1, "factor": factor}
        return seen

    def forward(self) -> tuple[Tensor, Tensor]:
        with self.on_device:
            is_gated = self._gate(b := self._of_bands(2))
            # After a small gate, the assembler would spill a few values to fit more warps.
            return self._shrink(b_out=b, registers=_REGISTERS if is_gated else None), b

    def backward(
        self, grad_rhs: Tensor, grad_b: Tensor | None, wants_bank: bool, wants_gate: bool
    ) -> list[Tensor | None]:
        """The gradients of the tensors that this was made from, with a row for each sample."""
        with self.on_device:
            self.named |= {"grad_rhs": grad_rhs.contiguous()} | self._or_zero("grad_b", grad_b)
            grad_v, weighted = self._of_bands(2), self._of_bands(2) if wants_bank else None
            grad_length, *of_gate = self._gate_backward(self._gate(grad_v, True), wants_gate)
            sums = self._new(2, self.N, self.C, _parts(self.area, 32), self.M)
            of_threshold = self._of_bands() if self.named["AT_EACH_PIXEL"] else sums[1]
            of_level = None if self.named["level"] is None else torch.empty_like(self.image)
            self._shrink_backward(
                grad_length=grad_length,
                grad_v=grad_v,
                weighted=weighted,
                grad_threshold=of_threshold,
                grad_level=of_level,
                grad_gamma=sums[0],
            )
            grad_u = self._shrink(u=None, b=grad_v, has_b=1, level=None, factor=None)
            if not self.named["AT_EACH_PIXEL"]:
                of_threshold = of_threshold.sum(2)[..., None, None]
            of_bank = None
            if weighted is not None:  # the bank filters u, and its adjoint filters this
                of_bank = self._by_taps(grad_v, self.image) + self._by_taps(weighted, grad_rhs)
        return [grad_u, grad_v, of_bank, of_threshold, sums[0].sum(2), *of_gate, of_level]

    def _by_taps(self, bands: Tensor, image: Tensor) -> Tensor:
        """The products of each band with each tap of the image's patches."""
        KH, KW = self.named["KH"], self.named["KW"]
        padded = wrap(image, KH // 2 - 1, (KH + 1) // 2, KW // 2 - 1, (KW + 1) // 2).contiguous()
        sums = self._products(bands.view(-1, 2 * self.M, self.H, self.W), padded, KH * KW, KW)
        return sums.view(self.N, self.C, -1, KH, KW)

    def _gate_backward(self, seen: dict[str, Tensor], wants_gate: bool) -> list[Tensor | None]:
        """The gradients of the lengths, and of both matrices."""
        if not seen:
            return [None, None, None]
        grad_x, of_own, of_mean = (self._of_bands() for _ in range(3))
        self._shrink_backward(grad_x=grad_x)
        units, bands = self.named["UNITS"], self.named["F"]
        of_hidden = torch.empty_like(seen["hidden"]) if wants_gate else None
        outputs = {"grad_hidden": of_hidden, "grad_own": of_own, "grad_mean": of_mean}
        self._perceptron(gate.perceptron_backward, grad_x=grad_x, **seen, **outputs)
        grad_length = self._box_mean(of_mean, of_own)
        if of_hidden is None:
            return [grad_length, None, None]
        by_own, by_mean = (self._products(of_hidden, seen[x], bands + 1) for x in ("own", "mean"))
        first = torch.cat([by_own[..., :-1], by_mean], -1)
        return [grad_length, first, self._products(grad_x.flatten(1, 2), seen["hidden"], units + 1)]
