"""How the kernels' helpers are compiled."""

import functools
from collections.abc import Callable
from typing import Any

from numba import njit
from numba.core import codegen, compiler, compiler_machinery, lowering, typed_passes
from numba.core.types import unliteral


class _Lower(lowering.Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")


class _NoEngine:
    """A code generator that has no machine code to give an environment to."""

    def __init__(self, generator: Any) -> None:
        self.generator = generator

    def set_env(self, name: str, environment: Any) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self.generator, name)


class _Linked(codegen.JITCodeLibrary):
    """A helper, of which only the IR is wanted. Numba would optimise each, and make machine code.

    The kernel that links it does both anyway.
    """

    @property
    def codegen(self) -> Any:
        return _NoEngine(self._codegen)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name, lowering_class = "vtv_lowering", _Lower

    def run_pass(self, state: Any) -> bool:
        if state.library is None and state.flags.no_cpython_wrapper:
            state.library = _Linked(state.targetctx.codegen(), state.func_id.func_qualname)
        return super().run_pass(state)


class _AsWritten(compiler.Compiler):
    """Keeps LLVM from unrolling and vectorising loops, which are in vectors already.

    That would make short rows slower, and the first call take half as long again.
    """

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_Lowering if issubclass(each, typed_passes.BaseNativeLowering) else each, name)
            for each, name in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


jit = functools.partial(njit, pipeline_class=_AsWritten, error_model="numpy", no_cfunc_wrapper=True)


def _helper(function: Callable[..., Any], **options: bool) -> Any:
    """Numba would compile it again for each constant that it is called with."""
    dispatcher = jit(function, no_cpython_wrapper=True, **options)
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, named: template([*map(unliteral, args)], named)
    return dispatcher


def allocating(function: Callable[..., Any]) -> Any:
    """Compile a helper that only compiled code calls."""
    return _helper(function)


def routine(function: Callable[..., Any]) -> Any:
    """One that allocates nothing, and so needs no reference counts."""
    return _helper(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Any:
    """A `routine` that is part of its caller's loop."""
    return _helper(function, _nrt=False, forceinline=True)
