"""What `measure` returns."""

from __future__ import annotations

import dataclasses
import pathlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pennylane_lindblad.errors import brief
from pennylane_lindblad.io import archive, plotting
from pennylane_lindblad.io.archive import Arrays, check_array, require
from pennylane_lindblad.io.results import BaseResult, Counts

KIND = "measured result"
_TABLES = {"expect": "fc", "stderr": "f", "expect_error": "f"}
"""The arrays with a row for each observable, and NumPy's letters for the types they may have."""


class Judged(NamedTuple):
    """The measured observables at one time, with each source of their error.

    Attributes:
        expect: Their measured values.
        stderr: The standard errors of those.
        of_circuits: How far a noiseless device's values may be from the exact ones.
        of_device: The bias that the device adds.
    """

    expect: np.ndarray
    stderr: np.ndarray
    of_circuits: np.ndarray
    of_device: np.ndarray

    @classmethod
    def over_times(cls, times: Sequence[Judged], rows: int) -> Judged:
        """The same with a column for each time. `expect` is real if it can be."""
        tables = np.reshape(times, (len(times), len(cls._fields), rows)).transpose(1, 2, 0)
        expect, stderr, of_circuits, of_device = tables
        if not expect.imag.any():
            expect = expect.real
        return cls(expect, stderr.real, of_circuits.real, of_device.real)


@dataclasses.dataclass(frozen=True)
class MeasuredResources(Counts):
    """What a measurement ran. It also reads as a dict.

    Attributes:
        wires: The most qubits in one circuit.
        cnots: The most two-qubit gates in one. On a Qiskit backend, that is after routing.
        depth: The greatest depth, there in the backend's own gates.
        circuits: All circuits, with those of the mitigation.
        shots: All shots.
        jobs: The jobs that held them, with any that failed and were sent again.
        duration: The seconds that one shot of the longest circuit lasts on a chip. It is zero on
            a device that states no times for its gates.
    """

    wires: int
    cnots: int
    depth: int
    circuits: int
    shots: int
    jobs: int
    duration: float = 0.0


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MeasuredResult(BaseResult):
    """Expectation values from a device.

    Attributes:
        times: Those of the circuits.
        labels: A name for each row of `expect`.
        expect: Shape (observables, times).
        stderr: Its standard error, from the shots and from any calibration.
        resources: What was run.
        converged: Whether the circuits converged, and all known `expect_error` is within `tol` for
            each Pauli word of its observable.
        expect_error: How far each value may be from the exact one, sampling aside. It holds the
            circuits' own error and the device's bias, and is infinite where that is not known.
        job_ids: The backend's own id for each job, in order. Empty on other devices.
        message: The text of its warning, or else of the circuits' own. None if it converged.
    """

    times: np.ndarray
    labels: tuple[str, ...]
    expect: np.ndarray
    stderr: np.ndarray
    resources: MeasuredResources
    converged: bool
    expect_error: np.ndarray = dataclasses.field(default_factory=lambda: np.array(np.inf))
    job_ids: tuple[str, ...] = ()
    message: str | None = None

    def plot(
        self,
        rows: int | Sequence[int] | None = None,
        *,
        labels: Sequence[str] | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw `expect`, in a band of `expect_error` and two standard errors.

        See `Result.plot` for the arguments.

        Returns:
            The axes.
        """
        return plotting.plot(self, rows, labels, error=False, growth=None, ax=ax)

    def _write(self, path: pathlib.Path) -> None:
        header = {
            "labels": self.labels,
            "resources": dict(self.resources),
            "converged": self.converged,
            "job_ids": self.job_ids,
            "message": self.message,
        }
        arrays = {name: getattr(self, name) for name in ("times", *_TABLES)}
        archive.write(path, KIND, 3, header, arrays)

    def _summary(self) -> dict[str, str]:
        return {
            "times": str(len(self.times)),
            "expect": brief(list(self.labels)),
            "expect_error": f"{self.expect_error.max(initial=0):.2g}",
            "stderr": f"{self.stderr.max(initial=0):.2g}",
            "circuits": str(self.resources.circuits),
            "shots": str(self.resources.shots),
            "jobs": str(self.resources.jobs),
        }


def rebuild(header: dict[str, Any], arrays: Arrays) -> MeasuredResult:
    """The inverse of `MeasuredResult.save`."""
    times = arrays["times"]
    labels = tuple(header["labels"])
    job_ids = tuple(header["job_ids"])
    require(times.ndim == 1 and times.dtype.kind == "f" and (times > -np.inf).all(), "the times")
    require(all(isinstance(job_id, str) for job_id in job_ids), "the jobs' ids")
    archive.check_texts(header)
    require(type(header["converged"]) is bool, "the flag converged")
    for name, types in _TABLES.items():
        check_array(name, arrays[name], (len(labels), len(times)), types)
    resources = MeasuredResources(**header["resources"])
    require(all(count >= 0 for count in resources.values()), "the resources")
    return MeasuredResult(
        times=times,
        labels=labels,
        resources=resources,
        # In older files, the flag leaves out the device's bias.
        converged=header["converged"] and header["message"] is None,
        job_ids=job_ids,
        message=header["message"],
        **{name: arrays[name] for name in _TABLES},
    )
