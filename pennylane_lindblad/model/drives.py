"""Time dependence: reading `[H0, (H1, f)]` and its relatives, and calling the functions."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pennylane as qp

from pennylane_lindblad.arrays import Array, is_traced
from pennylane_lindblad.errors import import_extra
from pennylane_lindblad.model.operators import (
    dequeue,
    is_instance,
    is_number,
    is_operator,
    is_pennylane,
    is_qutip,
    to_array,
)
from pennylane_lindblad.model.pauli import PauliSum

Drive = Callable[[Any], Any]
"""A function of time. It is kept as a pytree, so the arguments of a `Partial` can be traced."""


class Term(NamedTuple):
    """An operator times a function of time, or times 1 if `drive` is None."""

    operator: PauliSum
    drive: Drive | None


def as_drive(function: Any, name: str, args: dict[str, Any] | None = None) -> Drive:
    """Wrap `f(t)`. With `args`, QuTiP's forms `f(t, args)` and `f(t, **args)` will do too."""
    if not callable(function) or is_operator(function):
        raise TypeError(
            f"The coefficient in {name} must be a function of t, got {function!r}. "
            "Samples need their times: use a scipy.interpolate.CubicSpline or a qutip.QobjEvo."
        )
    if not jax.tree_util.all_leaves([function]):
        return function
    try:
        later = list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):
        later = []
    if is_qutip(function, "Coefficient") or isinstance(function, np.ufunc):
        later = []
    if [parameter.name for parameter in later] == ["args"] and "*" not in str(later[0]):
        if args is not None or later[0].default is later[0].empty:
            return jax.tree_util.Partial(_with_args(function, dict(args or {})))
        return jax.tree_util.Partial(function)
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in later)
    names = {parameter.name for parameter in later}
    given = {key: value for key, value in (args or {}).items() if takes_all or key in names}
    for parameter in later:
        needed = parameter.default is parameter.empty and "*" not in str(parameter)
        if needed and parameter.name not in given:
            raise TypeError(
                f"The function in {name} must take the time alone, but it also needs "
                f"{parameter.name!r}. Give its value in Lindbladian(args={{...}})."
            )
    return jax.tree_util.Partial((lambda t: function(t, **given)) if given else function)


def _with_args(function: Callable[..., Any], args: dict[str, Any]) -> Drive:
    return lambda t: function(t, args)


def is_driven_pair(value: Any) -> bool:
    """Whether `value` is `(operator, coefficient)`."""
    return (
        isinstance(value, list | tuple)
        and len(value) == 2
        and not is_operator(value)
        and is_operator(value[0])
        and not is_operator(value[1])
        and not isinstance(value[1], list | tuple | qp.pulse.ParametrizedHamiltonian)
        and not is_qutip(value[1], "QobjEvo")
    )


def split_terms(
    value: Any, name: str, params: Any = None, args: dict[str, Any] | None = None
) -> list[tuple[Any, Drive | None]]:
    """Take a possibly time-dependent operator apart into (operator, function) pairs."""
    if value is None or (is_number(value) and not is_traced(value) and value == 0):
        return []
    if isinstance(value, qp.pulse.ParametrizedHamiltonian):
        return _split_pulse(value, name, params)
    if is_qutip(value, "QobjEvo"):
        value = (type(value)(value, args=args) if args else value).to_list()
    if is_instance(value, "dynamiqs", "TimeQArray"):
        return _split_dynamiqs(value, name)
    if is_driven_pair(value):
        operator, coefficient = value
        if callable(operator) and not is_qutip(operator):
            raise TypeError(
                f"{name} has a coefficient on a time-dependent operator; merge the two."
            )
        if is_number(coefficient):
            return [(_scaled(operator, coefficient, name), None)]
        if isinstance(coefficient, str) and is_qutip(operator):
            coefficient = import_extra("qutip", "qutip").coefficient(coefficient, args=args or {})
        return [(operator, as_drive(coefficient, name, args))]
    if isinstance(value, list | tuple) and not is_operator(value):
        return [term for part in value for term in split_terms(part, name, params, args)]
    if callable(value) and not is_operator(value):
        raise TypeError(
            f"{name} is a function, {value!r}. Write time dependence as [H0, (H1, f)], "
            "where f(t) returns a number."
        )
    return [(value, None)]


def _scaled(operator: Any, factor: Any, name: str) -> Any:
    dequeue(operator)
    if is_pennylane(operator) or (is_qutip(operator) and not is_traced(factor)):
        with qp.QueuingManager.stop_recording():
            return operator * (factor if is_traced(factor) else complex(factor))
    return to_array(operator, name) * (factor if is_traced(factor) else complex(factor))


def _split_dynamiqs(value: Any, name: str) -> list[tuple[Any, Drive | None]]:
    if hasattr(value, "timeqarrays") and value.tstart is None and value.tend is None:
        return [term for part in value.timeqarrays for term in _split_dynamiqs(part, name)]
    if not hasattr(value, "qarray") or value.ndim != 2:
        raise TypeError(
            f"{name} must be a sum of constant, pwc and modulated terms of dynamiqs, with no "
            "batch and no clip of the sum. Write it as [H0, (H1, f)], where f(t) is a number."
        )
    unclipped = value.tstart is None and value.tend is None
    if unclipped and is_instance(value, "dynamiqs", "ConstantTimeQArray"):
        return [(value.qarray, None)]
    return [(value.qarray, jax.tree_util.Partial(jax.jit(lambda t: value.prefactor(t))))]


def _split_pulse(pulse: Any, name: str, params: Any) -> list[tuple[Any, Drive | None]]:
    dequeue(pulse)
    for op in pulse.ops:
        dequeue(op)
    functions = pulse.coeffs_parametrized
    if params is None:
        params = [None] * len(functions)
    elif hasattr(pulse, "reorder_fn"):
        params = pulse.reorder_fn(params, functions)
    if is_number(params) or len(params) != len(functions):
        raise ValueError(
            f"params must have one entry for each of the {len(functions)} functions in {name}."
        )
    terms: list[tuple[Any, Drive | None]] = [
        (_scaled(op, coeff, name), None)
        for coeff, op in zip(pulse.coeffs_fixed, pulse.ops_fixed, strict=True)
    ]
    for op, function, value in zip(pulse.ops_parametrized, functions, params, strict=True):
        drive = jax.tree_util.Partial(function, value)
        if value is None:
            try:
                evaluate(drive, 0.0, name)
            except (TypeError, ValueError, IndexError) as error:
                raise ValueError(
                    f"{name} is a ParametrizedHamiltonian that needs its parameters: "
                    "give them as Lindbladian(..., params=[...])."
                ) from error
        terms.append((op, drive))
    return terms


def evaluate(drive: Drive, t: Any, name: str) -> Array:
    """Call a drive at one time, and check what it returns."""
    value = drive(t)
    if getattr(value, "size", None) == 1:
        value = value.reshape(())
    if not is_number(value) and not isinstance(value, np.bool_):
        raise TypeError(
            f"The function in {name} must return a number; at t = {t} it gave {value!r}."
        )
    return value


def sample(drive: Drive, times: np.ndarray, name: str) -> np.ndarray:
    """The values of a drive at many times, in one call if the function allows it."""
    values = _sample_at_once(drive, times, name) if len(times) > 32 else None
    if values is None:
        values = np.array([complex(evaluate(drive, t, name)) for t in times.tolist()])
    if not np.all(np.isfinite(values)):
        bad = times[~np.isfinite(values)][0]
        raise ValueError(f"The function in {name} gives NaN or infinity at t = {bad:g}.")
    return values


def _sample_at_once(drive: Drive, times: np.ndarray, name: str) -> np.ndarray | None:
    spots = np.linspace(0, len(times) - 1, 7).astype(int)
    expected = sample(drive, times[spots], name)
    for call in (drive, jax.vmap(drive)):
        try:
            values = np.asarray(call(times.copy()), dtype=complex)
        except Exception:  # noqa: S112 (any failure only means that f wants one time per call)
            continue
        if values.shape == times.shape and np.allclose(values[spots], expected, 1e-9, 0):
            return values
    return None
