"""Values that are being differentiated by JAX, autograd or Torch, and calling JAX with any of them.

The package computes derivatives in JAX alone. For the other two libraries, a JAX function is
wrapped as one of their own operations, on a flat vector of real numbers.
"""

import dataclasses
import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import autograd.extend
import autograd.tracer
import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp

from pennylane_lindblad.utils.arrays import Array, double_precision, is_foreign


def is_varying(leaf: Any) -> bool:
    """Whether one of the three libraries traces this value."""
    return isinstance(leaf, jax.core.Tracer) or is_foreign(leaf)


def primal(leaf: Any) -> Any:
    """An array's present value in NumPy's double precision. None under `jit` and `vmap`."""
    library = qp.math.get_interface(leaf) if is_foreign(leaf) or hasattr(leaf, "shape") else ""
    if library not in ("jax", "autograd", "torch"):
        return leaf
    if library == "torch":
        leaf = leaf.detach().cpu().resolve_conj()
    elif isinstance(leaf, jax.core.Tracer):
        leaf = leaf.to_concrete_value()
    if leaf is None:
        return None
    value = np.asarray(autograd.tracer.getval(leaf))
    return value.astype(np.promote_types(value.dtype, float)) if value.dtype.kind in "fc" else value


@dataclasses.dataclass(frozen=True, eq=False)
class Constants:
    """A pytree without its varying leaves.

    Attributes:
        structure: The pytree's.
        leaves: The constant ones, and None for each of the others.
        sources: For each varying leaf, its place among the distinct ones.
    """

    structure: Any
    leaves: list[Any]
    sources: dict[int, int]

    @classmethod
    def of(cls, tree: Any) -> tuple["Constants", list[Array]]:
        """The constants of a tree, and its distinct varying leaves."""
        leaves, structure = jax.tree.flatten(tree)
        varying = {k: leaf for k, leaf in enumerate(leaves) if is_varying(leaf)}
        distinct = {id(leaf): leaf for leaf in varying.values()}
        place = {key: k for k, key in enumerate(distinct)}
        constant = [None if k in varying else leaf for k, leaf in enumerate(leaves)]
        sources = {k: place[id(leaf)] for k, leaf in varying.items()}
        return cls(structure, constant, sources), list(distinct.values())

    def filled(self, values: Sequence[Array]) -> Any:
        """The tree, with these values for the varying leaves."""
        leaves = list(self.leaves)
        for k, source in self.sources.items():
            leaves[k] = values[source]
        return jax.tree.unflatten(self.structure, leaves)


_Forms = list[tuple[tuple[int, ...], bool]]
"""The shape of each of some arrays, and whether it is complex."""


def is_complex(value: Array) -> bool:
    """For a number or an array of any library."""
    value = autograd.tracer.getval(value)
    return "complex" in str(getattr(value, "dtype", type(value)))


def _flattened(arrays: Sequence[Array]) -> tuple[Array, _Forms]:
    forms = [(tuple(qp.math.shape(own)), is_complex(own)) for own in arrays]
    pieces = []
    for array, (_, has_two_parts) in zip(arrays, forms, strict=True):
        parts = (qp.math.real(array), qp.math.imag(array)) if has_two_parts else (array,)
        pieces += [qp.math.reshape(part, (-1,)) for part in parts]
    return qp.math.concatenate(pieces), forms


def _unflattened(vector: Array, forms: _Forms) -> list[Array]:
    arrays = []
    stop = 0
    for shape, has_two_parts in forms:
        parts = []
        for _ in range(1 + has_two_parts):
            start, stop = stop, stop + int(np.prod(shape))
            parts.append(vector[start:stop].reshape(shape) if shape else vector[start])
        arrays.append(parts[0] + 1j * parts[1] if has_two_parts else parts[0])
    return arrays


class _Call:
    """One call of a JAX function from a vector to a vector, which keeps its pullback."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function

    def __call__(self, x: Array) -> Array:
        if qp.math.get_interface(x) == "torch":
            return _torch_operation().apply(x, self)
        return _autograd_operation(x, self)

    def value(self, x: Array) -> np.ndarray:
        with double_precision():
            y, self._pullback = jax.vjp(self._function, jnp.asarray(primal(x)))
        return np.array(y)

    def cotangent(self, weights: Array) -> np.ndarray:
        with double_precision():
            return np.array(self._pullback(jnp.asarray(primal(weights)))[0])

    def differentiable_cotangent(self, x: Array, weights: Array) -> Array:
        """For higher derivatives, the pullback is itself such a call."""
        size = len(x)

        def pulled_back(both: Array) -> Array:
            return jax.vjp(self._function, both[:size])[1](both[size:])[0]

        return _Call(pulled_back)(qp.math.concatenate([x, weights]))


@autograd.extend.primitive
def _autograd_operation(x: Array, call: _Call) -> Array:
    return call.value(x)


def _autograd_cotangent(x: Array, call: _Call, weights: Array) -> Array:
    if is_foreign(x) or is_foreign(weights):
        return call.differentiable_cotangent(x, weights)
    return call.cotangent(weights)


autograd.extend.defvjp(
    _autograd_operation, lambda _, x, call: functools.partial(_autograd_cotangent, x, call)
)


@functools.cache
def _torch_operation() -> Any:
    torch: Any = sys.modules["torch"]  # The user has imported it, since a tensor has arrived.

    class Operation(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, x: Array, call: _Call) -> Array:
            context.save_for_backward(x)
            context.call = call
            return torch.as_tensor(call.value(x), device=x.device)

        @staticmethod
        def backward(context: Any, weights: Array) -> tuple[Array, None]:
            (x,) = context.saved_tensors
            if torch.is_grad_enabled():
                return context.call.differentiable_cotangent(x, weights), None
            return torch.as_tensor(context.call.cotangent(weights), device=x.device), None

    return Operation


def call_jax(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function that JAX can trace, on pytrees whose leaves any of the libraries traces.

    The results that depend on such leaves are of the same library, and carry the derivatives.
    """
    if not any(map(is_foreign, jax.tree.leaves(args))):
        return function(*args)
    inputs, values = Constants.of(args)
    vector, input_forms = _flattened(values)
    found: list[tuple[Constants, _Forms]] = []

    def on_vector(x: Array) -> Array:
        outputs, results = Constants.of(function(*inputs.filled(_unflattened(x, input_forms))))
        y, forms = _flattened(results or [jnp.zeros(0)])
        found.append((outputs, forms))
        return y

    result = _Call(on_vector)(vector)
    outputs, forms = found[0]
    return outputs.filled(_unflattened(result, forms))


def call_on_state(function: Callable[..., Array], state: Array, values: Sequence[Array]) -> Array:
    """As `call_jax`, where the arrays that are not traced may be of any library too."""
    args = jax.tree.map(lambda leaf: leaf if is_varying(leaf) else primal(leaf), (state, values))
    return call_jax(function, *args)
