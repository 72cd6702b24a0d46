"""Names for the forms that users' input may take. The manual's page on models has examples."""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import pennylane as qp
import scipy.sparse
from jax.typing import ArrayLike


class Qobj(Protocol):
    """QuTiP's `Qobj`, named without importing QuTiP."""

    dims: Any

    def full(self) -> Any:
        """The dense matrix."""


class Backend(Protocol):
    """Qiskit's `BackendV2`, named without importing Qiskit."""

    num_qubits: int
    target: Any


DeviceLike: TypeAlias = qp.devices.Device | Backend
"""A PennyLane device, or a Qiskit backend itself."""

Numbers: TypeAlias = ArrayLike | Sequence[Any]
"""A number, a sequence of them, or an array of NumPy or JAX."""

OperatorLike: TypeAlias = (
    qp.operation.Operator
    | qp.pauli.PauliSentence
    | qp.pauli.PauliWord
    | qp.fermi.FermiWord
    | qp.fermi.FermiSentence
    | qp.bose.BoseWord
    | qp.bose.BoseSentence
    | Numbers
    | scipy.sparse.sparray
    | scipy.sparse.spmatrix
    | Qobj
)
"""A PennyLane operator on its own wires, or a matrix on the whole system."""

TimeOperatorLike: TypeAlias = OperatorLike | Callable[..., Any] | None
"""An operator, `[H0, (H1, f)]`, a function of time, a `QobjEvo` or a `ParametrizedHamiltonian`."""

JumpsLike: TypeAlias = TimeOperatorLike | Iterable[TimeOperatorLike]
"""One jump operator, or a list of them."""

RatesLike: TypeAlias = Numbers | Callable[..., Any] | None
"""A number or a function of time, a list with one for each jump, or a matrix."""

StateLike: TypeAlias = (
    str | Numbers | Qobj | qp.operation.Operator | qp.tape.QuantumScript | Callable[[], Any]
)
"""A string such as "01+", a ket, a density matrix, a list of one state per spin, or a circuit."""

StatesLike: TypeAlias = StateLike | Mapping[Any, StateLike]
"""One state, a list of them, or a dict of named ones."""

ObservablesLike: TypeAlias = OperatorLike | Iterable[OperatorLike] | Mapping[Any, OperatorLike]
"""One operator, a list of them, or a dict of named ones."""

TimesLike: TypeAlias = Numbers
"""A non-decreasing sequence of times."""

WiresLike: TypeAlias = Hashable | Iterable[Hashable] | None
"""Wire labels, in order."""

PathLike: TypeAlias = str | os.PathLike[str]
"""The path of a file."""
