"""`jax.jit` for programs that take longer to compile than to run, and Numba's `njit`."""

import functools
from collections.abc import Callable
from typing import Any

import jax


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """Whether the installed XLA has this option."""
    try:
        jax.jit(lambda x: x, compiler_options={option: value}).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def quick_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with less optimisation. JAX allows that only outside any other `jit`.

    The loop of a solve then compiles three times as fast, and its heavy work is in native calls.
    """
    wanted = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 1,
        "xla_llvm_disable_expensive_passes": True,
    }

    @functools.cache
    def jitted() -> Callable[..., Any]:
        """It is made at the first call, so that an import does not start XLA."""
        options = {name: value for name, value in wanted.items() if _is_known(name, value)}
        return jax.jit(function, compiler_options=options)

    return lambda *args: jitted()(*args)


def native_loop(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile at the first call, and keep the result on disk where that is possible."""
    import numba  # Many programs never need it.

    # Sums may be reordered, so that they fill the vector registers.
    options: Any = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy", "nogil": True}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # No folder for the cache is writable.
        return numba.njit(function, **options)
