"""What every method of stepping provides."""

import abc
from typing import Any, NamedTuple

import jax
import numpy as np

from pennylane_lindblad.utils.arrays import Array
from pennylane_lindblad.variational.estimator import Estimator
from pennylane_lindblad.variational.methods import noise


class FrozenOption(abc.ABC):  # noqa: B024 (subclasses bring the abstract methods)
    """An option whose attributes are set once. Equal ones share compiled code."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(f"{type(self).__name__} cannot be changed; make a new one.")
        super().__setattr__(name, value)

    def _key(self) -> tuple[Any, ...]:
        return type(self), *vars(self).values()

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, FrozenOption) and self._key() == other._key())

    def __hash__(self) -> int:
        # Hashing a Diffrax solver is slow, and this runs at every step. So objects count by type.
        simple = float | int | str | type
        return hash(tuple(key if isinstance(key, simple) else type(key) for key in self._key()))

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"


class StepContext(NamedTuple):
    """What a method is told besides the parameters.

    Attributes:
        estimator: The simulator or the device that evaluates the circuit.
        active: The parameters that may move.
        strength: The regularisation that suits the tolerance and the shots.
    """

    estimator: Estimator
    active: Array
    strength: Array


class StepResult(NamedTuple):
    """One attempted step. Errors are distances between unit superstates.

    Attributes:
        params: The new parameters.
        log_gain: The change in the logarithm of the norm.
        memory: What the method keeps for its next step.
        defect: The whole error that the step made, ∫ |r| dt for the residual r.
        step_error: The part of it that a shorter step would cure.
        misfit: The residual |r| at the end of the step, which more gates would lower.
        speed: |dψ/dt|, the angular speed of the unit superstate.
        settled: Whether the step's optimisation, if any, converged.
    """

    params: Array
    log_gain: Array
    memory: Any
    defect: Array
    step_error: Array
    misfit: Array
    speed: Array
    settled: Array = True


class History(NamedTuple):
    """What a multistep rule knows of a run so far. A *slope* is θ', followed by ⟨𝓛⟩.

    Attributes:
        slope: The last one measured.
        earlier_slope: The one before it.
        interval: The time between the two, or 0 if there is only one.
        sampling: The noise of the last.
        error_sums: The errors of the steps so far.
    """

    slope: np.ndarray
    earlier_slope: np.ndarray
    interval: float
    sampling: noise.SamplingNoise
    error_sums: noise.ErrorSums


class Method(FrozenOption):
    """A rule for moving the parameters over one step."""

    dt: float | None

    @property
    def overlap_circuit(self) -> str | None:
        """The circuit with which a device takes overlaps, if the method needs any."""
        return None

    @property
    def norm_from_trace(self) -> bool:
        """Whether a density matrix's norm is reported from its trace, not from its own equation."""
        return False

    @property
    def is_traceable(self) -> bool:
        """Whether a compiled loop can take its steps, or only Python's."""
        return True

    def history(self, memory: Any) -> History | None:
        """The part of the memory that a resumed run could not measure again, if there is one."""
        return None

    @abc.abstractmethod
    def nodes(self) -> np.ndarray:
        """The fractions of a step at which the Liouvillian is needed, in ascending order."""

    @abc.abstractmethod
    def error_order(self) -> int:
        """The power of δt with which `StepResult.step_error` falls."""

    @abc.abstractmethod
    def begin(self, context: StepContext, params: Array, amplitudes: Array, trend: Array) -> Any:
        """The memory for a first step from here. `trend` is the last known θ'."""

    @abc.abstractmethod
    def step(
        self,
        context: StepContext,
        params: Array,
        memory: Any,
        dt: Array,
        amplitudes: Array,
        goal: Array,
    ) -> StepResult:
        """Attempt a step. `amplitudes` has a row for each node; `goal` is a harmless error."""
