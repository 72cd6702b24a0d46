"""Helpers for code that runs on NumPy arrays and on JAX tracers alike."""

import contextlib
import importlib
import math
import sys
from collections.abc import Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = Any
"""A NumPy array or scalar, a JAX array, or a JAX tracer."""

ROUNDING = 1e-13
"""A relative size that is only rounding error: that of some hundred operations in 64 bits."""

TINY = 1e-100
"""Keeps a quotient finite where its denominator may be zero. Its square does not underflow."""

_PLAIN = frozenset({float, np.float64, np.ndarray})
"""The commonest types that are no tracers. Looking them up spares the call of `isinstance`."""


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a JAX tracer, whose value is not known yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_foreign(value: Any) -> bool:
    """Whether autograd or Torch is differentiating by this value."""
    if type(value).__module__.partition(".")[0] == "autograd":
        return True
    if not is_torch(value):
        return False
    # A tensor of Torch's forward mode has a tangent, but does not require a gradient.
    forward_mode = sys.modules["torch"].autograd.forward_ad
    return value.requires_grad or forward_mode.unpack_dual(value).tangent is not None


def is_torch(value: Any) -> bool:
    """Whether this is a tensor of Torch, which the user has then imported."""
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def namespace(*arrays: Array) -> Any:
    """Return `jax.numpy` for tracers, else NumPy, whose results stay concrete under `jit`."""
    for array in arrays:
        if type(array) not in _PLAIN and isinstance(array, jax.core.Tracer):
            return jnp
    return np


def as_double(value: Any, dtype: type = float) -> Array:
    """Convert to a real or complex array, of double precision unless it is traced."""
    if is_traced(value):
        return jnp.asarray(value).astype(dtype)
    return np.array(value, dtype=dtype)


def to_host(tree: Any) -> Any:
    """Turn the concrete arrays of a pytree into NumPy's, which are faster for small sums."""
    if isinstance(tree, jax.Array) and not isinstance(tree, jax.core.Tracer):
        return np.asarray(tree)
    return jax.tree.map(lambda x: x if isinstance(x, jax.core.Tracer) else np.asarray(x), tree)


def sum_by(values: Array, groups: np.ndarray, count: int) -> Array:
    """Add up the `values` that share an entry of `groups`."""
    if is_traced(values):
        return jax.ops.segment_sum(values, groups, count)
    total = np.zeros((count, *values.shape[1:]), dtype=values.dtype)
    np.add.at(total, groups, values)
    return total


def entries_of(vector: Any) -> list[Any]:
    """As a list. A traced vector is split in one operation, which is quick to compile."""
    return list(jnp.unstack(vector) if isinstance(vector, jax.core.Tracer) else vector)


def count_up_to(ascending: Array, values: Array) -> Array:
    """How many entries are at most each value."""
    if namespace(ascending, values) is np:
        return np.searchsorted(ascending, values, side="right")
    # XLA would hand a binary search's tiny operations between threads. So the n entries are cut
    # into blocks of √n: one comparison finds the block, and another the place within it.
    stride = math.isqrt(len(ascending))
    ascending = jnp.asarray(ascending)
    values = jnp.asarray(values)[..., None]
    first = stride * (ascending[stride::stride] <= values).sum(axis=-1, keepdims=True)
    index = first + np.arange(stride)
    is_counted = (ascending.at[index].get(mode="clip") <= values) & (index < len(ascending))
    return first[..., 0] + is_counted.sum(axis=-1)


def nearest_distribution(weights: np.ndarray) -> np.ndarray:
    """The projection on the probability simplex, which is max(w − shift, 0) for one shift."""
    shifts = (np.cumsum(np.sort(weights)[::-1]) - 1) / np.arange(1, len(weights) + 1)
    return np.maximum(weights - shifts.max(), 0)


def padded_size(size: int, least: int) -> int:
    """Round up to `least` times a power of two, so that few shapes get compiled."""
    padded = least
    while padded < size:
        padded *= 2
    return padded


def double_precision() -> contextlib.AbstractContextManager[Any]:
    """Enable JAX's 64 bits within a block, in this thread only."""
    module = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    return module.enable_x64(True)


@contextlib.contextmanager
def concrete_double_precision(caller: str = "This call") -> Iterator[None]:
    """Compute now, in 64 bits and on the CPU, whatever setting or transform surrounds the call."""
    with jax.core.eval_context(), double_precision(), jax.default_device("cpu"):
        try:
            yield
        except jax.errors.UnexpectedTracerError as error:
            raise needs_concrete_numbers(caller) from error


def needs_concrete_numbers(caller: str) -> TypeError:
    """The error for a traced value that a public function cannot take."""
    return TypeError(f"{caller} needs concrete numbers: call it outside jit, grad and vmap.")
