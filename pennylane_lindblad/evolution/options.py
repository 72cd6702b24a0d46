"""The options that all solvers share, and their checks."""

import dataclasses
import os
from typing import Any

import numpy as np
import pennylane as qp

from pennylane_lindblad import checks, limits
from pennylane_lindblad.ansatz.circuit import Ansatz
from pennylane_lindblad.arrays import Array, as_double, is_traced
from pennylane_lindblad.errors import brief
from pennylane_lindblad.estimators import tables
from pennylane_lindblad.estimators.base import Estimator
from pennylane_lindblad.estimators.device import DeviceEstimator, Execution
from pennylane_lindblad.estimators.simulator import Simulator
from pennylane_lindblad.methods.base import Method
from pennylane_lindblad.methods.tdva import TDVA
from pennylane_lindblad.model import operators
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.model.liouvillian import Liouvillian
from pennylane_lindblad.model.superstate import Superstate

SMALLEST_TOL = 1e-7
"""The residual comes from a difference of squares, so it is known to about 1e-8."""


@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    """The keyword arguments of `solve`, which describes them."""

    tol: float = 1e-2
    ansatz: Ansatz | None = None
    method: Method = dataclasses.field(default_factory=TDVA)
    device: Any = None
    shots: int | None = None
    seed: int | None = None
    progress: bool | None = None
    execution: Execution | None = None
    max_params: int = 600
    max_cnots: int | None = None
    max_steps: int = 20_000
    checkpoint: str | os.PathLike[str] | None = None

    @classmethod
    def read(cls, model: Lindbladian, **given: Any) -> "Options":
        """Check the options against each other and the model. None stands for the default."""
        if not isinstance(model, Lindbladian):
            raise TypeError(f"model must be a Lindbladian, got {type(model).__name__}.")
        if unknown := set(given) - {field.name for field in dataclasses.fields(cls)}:
            raise TypeError(f"{min(unknown)!r} is not an option; see the arguments of solve.")
        given = {name: value for name, value in given.items() if value is not None}
        if "tol" in given:
            given["tol"] = checks.positive_number(given["tol"], "tol")
            if given["tol"] < SMALLEST_TOL:
                raise ValueError(f"tol must be at least {SMALLEST_TOL:g}, got {given['tol']:g}.")
        least = {"shots": 2, "seed": 0, "max_params": 1, "max_cnots": 0, "max_steps": 1}
        for name in least.keys() & given.keys():
            given[name] = checks.whole_number(given[name], name, least[name])
        options = cls(**given)
        options._check_choices(model)
        options._check_device(model)
        return options

    def _check_choices(self, model: Lindbladian) -> None:
        if not isinstance(self.method, Method):
            raise TypeError(f"method must be TDVA(...) or VTC(...), got {brief(self.method)}.")
        if operators.num_axes(self.progress) or self.progress not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, got {brief(self.progress)}.")
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise TypeError(f"checkpoint must be the path of a file, got {brief(self.checkpoint)}.")
        if self.ansatz is None:
            return
        if not isinstance(self.ansatz, Ansatz):
            raise TypeError(
                "ansatz must be a TrotterAnsatz, a result's ansatz or None; "
                f"got {brief(self.ansatz)}."
            )
        if self.ansatz.num_spins != model.num_spins:
            raise ValueError(
                f"ansatz is for {self.ansatz.num_spins} spins, but the model has {model.num_spins}."
            )

    def _check_device(self, model: Lindbladian) -> None:
        if self.device is None:
            for name in ("shots", "execution"):
                if getattr(self, name) is not None:
                    raise ValueError(
                        f"{name} needs a device, such as device=qp.device('lightning.qubit'); "
                        "the built-in simulator is exact."
                    )
            tables.check_spins(model.num_spins)
        elif not isinstance(self.device, qp.devices.Device):
            raise TypeError(
                "device must be a PennyLane device, as from qp.device(...); "
                f"got {brief(self.device)}."
            )

    def estimator(self, liouvillian: Liouvillian, state: Superstate, ansatz: Ansatz) -> Estimator:
        """The simulator, or the device."""
        if self.device is None:
            return Simulator.build(liouvillian, state, ansatz)
        return DeviceEstimator(
            liouvillian,
            state,
            ansatz,
            self.device,
            shots=self.shots,
            seed=self.seed,
            execution=Execution() if self.execution is None else self.execution,
            overlap=self.method.overlap_circuit,
        )


def read_times(times: Any) -> Array:
    """Read a non-decreasing sequence of times, or a single one."""
    if hasattr(times, "__len__") and getattr(times, "shape", None) != ():
        limits.check_limit(len(times), limits.TIMES, "times has {} entries", "Ask for fewer.")
    array = as_double(times) if is_traced(times) else checks.real_array(times, "times")
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"times must be a flat sequence of one or more, got shape {array.shape}.")
    array = array.reshape(-1)
    if not is_traced(array):
        checks.finite(array, "times")
        if len(back := np.flatnonzero(np.diff(array) < 0)):
            k = back[0]
            raise ValueError(
                f"times must not go back, but times[{k + 1}] = {array[k + 1]:g} "
                f"follows {array[k]:g}."
            )
    return array
