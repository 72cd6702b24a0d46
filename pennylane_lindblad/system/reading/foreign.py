"""Reading a model whose numbers autograd or Torch traces. JAX does the work."""

from collections.abc import Callable
from typing import Any

import jax
import pennylane as qp

from pennylane_lindblad.system.algebra.liouvillian import Jump, Term
from pennylane_lindblad.system.algebra.space import Space
from pennylane_lindblad.system.reading import operators, roots
from pennylane_lindblad.system.time_dependence import lifting
from pennylane_lindblad.utils.arrays import is_foreign
from pennylane_lindblad.utils.interfaces import call_jax, primal

Model = tuple[Space, tuple[Term, ...], tuple[Jump, ...]]


def _is_operator(value: Any) -> bool:
    return isinstance(value, qp.operation.Operator)


def _is_packed(value: Any) -> bool:
    return isinstance(value, roots.Rooted)


def read_with_any_library(read: Callable[..., Model], *args: Any) -> Model:
    """Call `read`, so that the leaves of its result carry the derivatives of any library."""
    try:
        is_plain = not any(map(is_foreign, jax.tree.leaves(args)))
    except (TypeError, ValueError):  # A dict's keys cannot be sorted, which `read` will report.
        is_plain = True
    if is_plain:
        return read(*args)
    for leaf in jax.tree.leaves(args, is_leaf=_is_operator):
        operators.dequeue(leaf)
        if is_foreign(leaf) and primal(leaf).dtype == object:
            raise TypeError(
                "An operator is traced by qp.grad as a whole, which happens in `x * operator`. "
                "Write qp.s_prod(x, operator), or operator * x."
            )

    def traced_read(packed: Any) -> Model:
        space, terms, jumps = read(*jax.tree.map(roots.unpacked, packed, is_leaf=_is_packed))
        return space, *lifting.map_drives(lifting.lifted_if_traced, terms, jumps)

    with qp.QueuingManager.stop_recording():
        return call_jax(traced_read, jax.tree.map(roots.packed, args, is_leaf=_is_operator))
