"""Telling what kind of object a user has given."""

import numbers
from typing import Any

import numpy as np
import pennylane as qp
import scipy.sparse

from pennylane_lindblad.utils.arrays import is_traced


def is_instance(value: Any, library: str, kind: str) -> bool:
    """Recognise an object of another library without importing that library."""
    return any(
        cls.__name__ == kind and cls.__module__.startswith(library) for cls in type(value).__mro__
    )


def is_qutip(value: Any, kind: str = "Qobj") -> bool:
    return is_instance(value, "qutip", kind)


def refuse_qiskit(value: Any, name: str) -> None:
    """Refuse an operator of Qiskit, which can be called, and whose qubit 0 comes last."""
    if is_instance(value, "qiskit", "BaseOperator"):
        raise TypeError(
            f"{name} is Qiskit's {type(value).__name__}. Convert it with qp.from_qiskit_op, which "
            "takes a SparsePauliOp, and puts qubit j on wire j."
        )


def is_pennylane(value: Any) -> bool:
    """Whether `value` is an operator that names its own wires or modes."""
    on_wires = qp.operation.Operator | qp.pauli.PauliSentence | qp.pauli.PauliWord
    return isinstance(value, on_wires) or is_of_particles(value)


def is_fermionic(op: Any) -> bool:
    """Whether it is made of `qp.FermiC` and `qp.FermiA`."""
    return isinstance(op, qp.fermi.FermiWord | qp.fermi.FermiSentence)


def is_bosonic(op: Any) -> bool:
    """Whether it is a word or a sentence of `qp.bose`."""
    return isinstance(op, qp.bose.BoseWord | qp.bose.BoseSentence)


def is_of_particles(value: Any) -> bool:
    """Whether `value` is a fermionic or a bosonic operator of PennyLane."""
    return is_fermionic(value) or is_bosonic(value)


def is_number(value: Any) -> bool:
    """Whether `value` is a scalar of any array library."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "SU":
        return False
    return isinstance(value, numbers.Number) or getattr(value, "shape", None) == ()


def is_zero(value: Any) -> bool:
    """Whether `value` is the plain number 0, which may stand for an operator."""
    return is_number(value) and not is_traced(value) and value == 0


def num_axes(value: Any) -> int:
    """The number of axes of an array of any library, and 0 for anything else."""
    shape = getattr(value, "shape", ())
    return len(shape) if isinstance(shape, tuple) else 0


def _is_row(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) > 0 and all(map(is_number, value))
    return num_axes(value) == 1


def is_operator(value: Any) -> bool:
    """Whether `value` is one operator, as opposed to a collection of them."""
    if is_pennylane(value) or is_qutip(value) or scipy.sparse.issparse(value):
        return True
    if isinstance(value, list | tuple):
        return len(value) > 0 and all(map(_is_row, value))
    return num_axes(value) == 2
