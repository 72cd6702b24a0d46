"""Keeping the tensors in a model's arguments, so that the model can be read again.

An optimiser of Torch changes its tensors in place, and PennyLane's own operators then act with the
new values. And a transform such as `qp.gradients.param_shift` looks for the tensors of
`pennylane.numpy` among the parameters of a circuit, though nothing traces them.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
import pennylane as qp

from pennylane_lindblad.model.reading.arguments import leaves_of
from pennylane_lindblad.utils.arrays import is_torch
from pennylane_lindblad.utils.interfaces import is_parameter, is_varying

_Arguments = ParamSpec("_Arguments")
_Operators = TypeVar("_Operators")


@dataclasses.dataclass(frozen=True, eq=False)
class _StockCall:
    """A call of a function of `qlb.models`."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    options: dict[str, Any]


def remembered(function: Callable[_Arguments, _Operators]) -> Callable[_Arguments, _Operators]:
    """Let the operators of a stock model know the tensors of Torch that they were computed from."""

    @functools.wraps(function)
    def remembering(*args: _Arguments.args, **options: _Arguments.kwargs) -> _Operators:
        result = function(*args, **options)
        if any(map(is_torch, leaves_of((args, options)))):
            call = _StockCall(function, *_copied((args, options)))
            for place, operator in enumerate(_listed(result)):
                # PennyLane copies attributes to derived operators, so the owner is noted too.
                operator._stock = operator, call, place
        return result

    return remembering


def _listed(operators: Any) -> list[Any]:
    return operators if isinstance(operators, list) else [operators]


def _is_operator(value: Any) -> bool:
    return isinstance(value, qp.operation.Operator)


def _stock_call(leaf: Any) -> tuple[_StockCall | None, int]:
    """The call that made an operator, if any did, and the operator's place in its result."""
    if not _is_operator(leaf) or not hasattr(leaf, "_stock"):
        return None, 0
    owner, call, place = leaf._stock
    return (call if owner is leaf else None), place


def _copied(tree: Any) -> Any:
    """Lists and NumPy's arrays are copied. Operators and tensors are not."""
    return jax.tree.map(
        lambda x: x.copy() if type(x) is np.ndarray else x, tree, is_leaf=_is_operator
    )


def _follows_its_base(tensor: Any) -> bool:
    """A view does, unless it was made together with others, as by iterating over a tensor."""
    maker = type(tensor.grad_fn).__name__
    return tensor._base is not None and not maker.startswith(("Unbind", "Split"))


def _origins(tensors: Sequence[Any]) -> list[Any]:
    """The trainable tensors that these were computed from."""
    nodes = [(tensor._base if _follows_its_base(tensor) else tensor).grad_fn for tensor in tensors]
    seen = set()
    while nodes:
        node = nodes.pop()
        if node is not None and node not in seen:
            seen.add(node)
            nodes += [earlier for earlier, _ in node.next_functions]
    return [node.variable for node in seen if hasattr(node, "variable")]


class Source:
    """The arguments of a model that holds such tensors."""

    def __init__(self, arguments: Sequence[Any]) -> None:
        self._arguments = _copied(arguments)
        leaves = []
        for leaf in jax.tree.leaves(self._arguments, is_leaf=_is_operator):
            call, _ = _stock_call(leaf)
            leaves += jax.tree.leaves(leaf if call is None else (call.args, call.options))
        origins = _origins(list(filter(is_torch, leaves)))
        self._origins = [(tensor, tensor.detach().clone()) for tensor in origins]

    @classmethod
    def of(cls, arguments: Sequence[Any]) -> "Source | None":
        """None if there is no such tensor, or if JAX or autograd traces the model."""
        parameters = list(filter(is_parameter, leaves_of(arguments)))
        is_traced = any(is_varying(leaf) and not is_torch(leaf) for leaf in parameters)
        if is_traced or not parameters:
            return None
        with qp.QueuingManager.stop_recording():
            return cls(arguments)

    def arguments(self) -> list[Any]:
        """The arguments, with the stock models computed anew."""
        if not all(tensor.equal(earlier) for tensor, earlier in self._origins):
            raise ValueError(
                "A tensor has changed since the model was built, but the model holds a value that "
                "was computed from it. Build the model inside the QNode, or give it the tensor "
                "itself, as in qp.s_prod(tensor, operator) and rates=tensor."
            )

        @functools.cache
        def result_of(call: _StockCall) -> list[Any]:
            return _listed(call.function(*call.args, **call.options))

        def refreshed(leaf: Any) -> Any:
            call, place = _stock_call(leaf)
            return leaf if call is None else result_of(call)[place]

        return jax.tree.map(refreshed, self._arguments, is_leaf=_is_operator)
