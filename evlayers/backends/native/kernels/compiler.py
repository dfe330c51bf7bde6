"""How kernels are compiled.

Numba optimises each function together with all that it calls, and makes machine code for it: the
innermost loops would be compiled once for every level above them. Kernels are only ever called
from the entry point, so here they stay unoptimised until it links them.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from numba import njit
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _LinkOnlyLibrary(JITCodeLibrary):
    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions:
            if not function.is_declaration:
                # The loops are short and already vectors: unrolling them only costs time.
                function.attributes.add("optsize")
        super().add_ir_module(ir_module)

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        # Numba asks for this only to write into machine code, of which there is none.
        return SimpleNamespace(set_env=lambda name, environment: None)


class _LinkOnlyCompiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = _LinkOnlyLibrary(codegen, function.__qualname__)
        return super().compile_extra(function)


def _options(inline: bool) -> Any:
    options: dict[str, Any] = {
        "pipeline_class": _LinkOnlyCompiler,
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
        "_nrt": False,  # kernels allocate nothing, so there is nothing to count references to
        "forceinline": inline,
        "error_model": "numpy",
        "fastmath": {"contract"},  # and no more: NaN and infinity keep their meaning
    }
    return njit(**options)


def kernel(function: Callable[..., Any]) -> Any:
    """A function that only other kernels and the entry point call."""
    return _options(inline=False)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A kernel so short that a call would cost as much as its work."""
    return _options(inline=True)(function)
