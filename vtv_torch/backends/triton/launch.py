"""Allocate a step's arrays, and start its kernels. The bank has been through `reference.fold`."""

import contextlib
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from . import auxiliary, gate, shrinkage


class Tuning(NamedTuple):
    """The sizes of a program. They are fixed, since a search would change the order of the sums."""

    registers: int = 48  # for one tile: a thread takes 1, 2 or 4 pixels, as far as this allows
    warps: int = 4
    rows: int = 16  # of a strip, which spills ``KH - 1`` more


_BOX_ROWS, _RUN = 8, 4096  # rows that a lane of the box mean takes; pixels in one sum of products
_LARGEST_INT32 = 2**31 - 1


def options(arguments: dict[str, Any]) -> dict[str, int]:
    """There is no software pipelining, whose buffers would leave room for fewer programs."""
    return {"num_warps": arguments["warps"], "num_stages": 1}


def start(kernel: Any, grid: tuple[int, ...], arguments: dict[str, Any]) -> None:
    """With those of the arguments that it names. An array that is not among them is ``None``."""
    kernel[grid](**{name: arguments.get(name) for name in kernel.arg_names}, **options(arguments))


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
        tuning: Tuning = Tuning(),  # noqa: B008
    ) -> None:
        self.image, self.radius, self.tuning = u.contiguous(), radius, tuning
        self.on_device = torch.cuda.device(u.device) if u.is_cuda else contextlib.nullcontext()
        (self.N, self.C, self.H, self.W), (_, pairs, KH, KW) = u.shape, bank.shape
        self.M, self.area = pairs // 2, self.H * self.W
        self.rows = min(max(tuning.rows, KH - 1), self.H)
        self.lanes = triton.cdiv(self.H, self.rows) * self.W
        units = 0 if first is None else first.shape[1]
        bands, taps = self.C * self.M, KH * KW
        most = max(2 * bands, units, 2 * KW) * (self.H + self.rows + KH) * (self.W + KW)
        self.named: dict[str, Any] = {
            **self._or_zero("b", b),
            "bank": bank.contiguous(),
            **{"C": self.C, "H": self.H, "W": self.W, "rows": self.rows, "warps": tuning.warps},
            **{"M": self.M, "KH": KH, "KW": KW, "F": bands, "UNITS": units},
            "PIXELS": self._width(taps),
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

    def _width(self, values: int) -> int:
        """The pixels of a program, where each takes so many registers."""
        each = next((n for n in (4, 2) if n * values <= self.tuning.registers), 1)
        return 32 * self.tuning.warps * each

    def _run(self, kernel: Any, planes: int, count: int, **arguments: Any) -> None:
        """On ``count`` pixels or lanes of each of so many planes."""
        arguments = self.named | arguments
        start(kernel, (planes * triton.cdiv(count, arguments["PIXELS"]),), arguments)

    def _padded(self, x: Tensor) -> Tensor:
        out = self._new(
            self.N * self.C, self.H + self.named["KH"] - 1, self.W + self.named["KW"] - 1
        )
        self._run(
            auxiliary.pad, len(out), out[0].numel(), source=x.contiguous(), out=out, PIXELS=512
        )
        return out

    def _spread(self, kernel: Any, **arguments: Any) -> Tensor:
        """Run a kernel that ends in ``Fᵀ∇ᵀ``, and return that."""
        count, out = self.N * self.C, torch.empty_like(self.image)
        partial = self._new(count, self.lanes, self.rows + self.named["KH"] - 1, self.named["KW"])
        self._run(kernel, count, self.lanes, partial=partial, **arguments)
        self._run(auxiliary.gather, count, self.area, partial=partial, out=out, PIXELS=256)
        return out

    def _box_mean(self, source: Tensor, addend: Tensor | None = None) -> Tensor:
        out, lanes = torch.empty_like(source), triton.cdiv(self.H, _BOX_ROWS) * self.W
        sizes = {"RADIUS": self.radius, "ROWS": _BOX_ROWS, "PIXELS": 128, "warps": 4}
        self._run(
            auxiliary.box_mean,
            self.N,
            self.C * self.M * lanes,
            source=source,
            addend=addend,
            out=out,
            **sizes,
        )
        return out

    def _perceptron(self, kernel: Any, **arguments: Any) -> None:
        self._run(kernel, self.N, self.area, PIXELS=self._width(2 * self.named["F"]), **arguments)

    def _products(self, left: Tensor, right: Tensor, columns: int, KW: int = 0) -> Tensor:
        """``(samples, rows, columns)``, for ``left`` of the shape ``(samples, rows, H, W)``."""
        runs, (samples, rows) = triton.cdiv(self.area, _RUN), left.shape[:2]
        out, side = self._new(samples, runs, rows, columns), 32
        arguments = {"left": left, "right": right, "out": out, "run": min(_RUN, self.area)}
        sizes = {"LEFT": rows, "RIGHT": columns, "KW": KW, "SIDE": side, "PIXELS": 32, "warps": 4}
        grid = samples * runs, triton.cdiv(rows, side), triton.cdiv(columns, side)
        start(auxiliary.products, grid, self.named | arguments | sizes)
        return out.sum(1)

    def _prepare(self, keeps_hidden: bool = False) -> dict[str, Tensor]:
        """Pad the image, and run the gate if there is one. Returns what that saw."""
        self.named["u"] = self._padded(self.image)
        if self.named["first"] is None:
            return {}
        own, factor = self._of_bands(), self._of_bands()
        self._run(shrinkage.lengths, self.N * self.C, self.area, out=own)
        seen = {"own": own, "mean": self._box_mean(own)}
        if keeps_hidden:
            seen["hidden"] = self._new(self.N, self.named["UNITS"], self.H, self.W)
        self._perceptron(gate.forward, out=factor, **seen)
        self.named["factor"] = factor
        return seen

    def forward(self) -> tuple[Tensor, Tensor]:
        with self.on_device:
            self._prepare()
            b = self._of_bands(2)
            return self._spread(shrinkage.forward, b_out=b), b

    def backward(
        self, grad_rhs: Tensor, grad_b: Tensor | None, wants_bank: bool, wants_gate: bool
    ) -> list[Tensor | None]:
        """The gradients of the tensors that this was made from, with a row for each sample."""
        with self.on_device:
            self.named["grad_rhs"] = self._padded(grad_rhs)
            self.named |= self._or_zero("grad_b", grad_b)
            grad_length, *of_gate = self._gate_backward(self._prepare(True), wants_gate)
            programs = triton.cdiv(self.area, self.named["PIXELS"])
            sums = self._new(2, self.N, self.C, programs, self.M)
            grad_v, weighted = self._of_bands(2), self._of_bands(2) if wants_bank else None
            of_threshold = self._of_bands() if self.named["AT_EACH_PIXEL"] else sums[1]
            of_level = None if self.named["level"] is None else torch.empty_like(self.image)
            self._run(
                shrinkage.backward,
                self.N * self.C,
                self.area,
                grad_length=grad_length,
                grad_v=grad_v,
                weighted=weighted,
                grad_threshold=of_threshold,
                grad_level=of_level,
                grad_gamma=sums[0],
            )
            grad_u = self._spread(shrinkage.adjoint, grad_v=grad_v)
            if not self.named["AT_EACH_PIXEL"]:
                of_threshold = of_threshold.sum(2)[..., None, None]
            of_bank = None if weighted is None else self._bank_gradient(grad_v, weighted)
        return [grad_u, grad_v, of_bank, of_threshold, sums[0].sum(2), *of_gate, of_level]

    def _bank_gradient(self, grad_v: Tensor, weighted: Tensor) -> Tensor:
        """The bank filters ``u``, and its adjoint filters ``weighted``."""
        KH, KW = self.named["KH"], self.named["KW"]
        first, second = (
            self._products(x.view(-1, 2 * self.M, self.H, self.W), self.named[name], KH * KW, KW)
            for x, name in ((grad_v, "u"), (weighted, "grad_rhs"))
        )
        return (first + second).view(self.N, self.C, -1, KH, KW)

    def _gate_backward(self, seen: dict[str, Tensor], wants_gate: bool) -> list[Tensor | None]:
        """The gradients of the lengths, and of both matrices."""
        if not seen:
            return [None, None, None]
        grad_x, of_own, of_mean = (self._of_bands() for _ in range(3))
        self._run(shrinkage.backward, self.N * self.C, self.area, grad_x=grad_x)
        units, bands = self.named["UNITS"], self.named["F"]
        of_hidden = torch.empty_like(seen["hidden"]) if wants_gate else None
        outputs = {"grad_hidden": of_hidden, "grad_own": of_own, "grad_mean": of_mean}
        self._perceptron(gate.backward, grad_x=grad_x, **seen, **outputs)
        grad_length = self._box_mean(of_mean, of_own)
        if of_hidden is None:
            return [grad_length, None, None]
        by_own, by_mean = (self._products(of_hidden, seen[x], bands + 1) for x in ("own", "mean"))
        first = torch.cat([by_own[..., :-1], by_mean], -1)
        return [grad_length, first, self._products(grad_x.flatten(1, 2), seen["hidden"], units + 1)]
