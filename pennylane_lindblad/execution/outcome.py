"""What circuits need of a device, what comes back from it, and what that cost."""

import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
from pennylane.tape import QuantumScript as Tape

from pennylane_lindblad.execution.readout_errors import ReadoutErrors


class Places(NamedTuple):
    """Where circuits were fitted to run.

    Attributes:
        backend: The name of the chip.
        qubits: The qubit on which each wire starts.
        links: Those that the fit's routing could use. None if the fit knew nothing of routing.
    """

    backend: str
    qubits: tuple[int, ...]
    links: tuple[tuple[int, int], ...] | None = None


class Needs(NamedTuple):
    """The wires are numbered: first those that hold the state, then the scratch wires.

    Attributes:
        wires: How many hold the state.
        why: The reason for that number, for a device that has too few.
        couplings: For pairs of wires, about how many CNOTs a circuit has between them.
        scratch: How many are reset after each use, and are never in use together. So they can all
            be one qubit.
        labels: Names for the state's wires and one for scratch, used if the device allows them.
        places: Where the circuits were meant to run, if they were made for one chip.
        resets: The most resets in one circuit.
        shares_angles: Whether many circuits that differ only in angles may be compiled as one.
    """

    wires: int
    why: str
    couplings: Mapping[tuple[int, int], float]
    scratch: int = 0
    labels: tuple[Hashable, ...] | None = None
    places: Places | None = None
    resets: int = 0
    shares_angles: bool = False

    @property
    def least_qubits(self) -> int:
        """The qubits that are needed if all scratch wires share one."""
        return self.wires + 1 if self.scratch else self.wires


class Run(NamedTuple):
    """What one executed circuit returned, and how its bits are misread, if that was measured."""

    raw: Any
    readout_errors: ReadoutErrors | None = None

    @property
    def corrected(self) -> Any:
        """Its probabilities without the read-out errors."""
        return self.raw if self.readout_errors is None else self.readout_errors.correct(self.raw)


class Outcome(NamedTuple):
    """Probabilities, samples or expectation values. If mitigated, Σ weight · run over `mixture`."""

    result: Any
    mixture: tuple[tuple[float, Run], ...] = ()

    @property
    def runs(self) -> tuple[tuple[float, Run], ...]:
        """The independent runs behind the result, each after its weight."""
        return self.mixture or ((1.0, Run(self.result)),)

    @property
    def gain(self) -> float:
        """The factor by which mitigation raises the sampling variance."""
        return sum(weight**2 for weight, _ in self.runs)


class Usage(NamedTuple):
    """What has been sent to a device. `duration` is that of its longest circuit, in seconds."""

    circuits: int = 0
    shots: int = 0
    jobs: int = 0
    duration: float = 0.0

    @classmethod
    def of(cls, tapes: Sequence[Tape]) -> "Usage":
        """One job of these tapes."""
        return cls(len(tapes), sum(tape.shots.total_shots or 0 for tape in tapes), 1)

    def described(self) -> dict[str, float]:
        """As a checkpoint holds it."""
        counts = {"circuits": self.circuits, "shots": self.shots, "jobs": self.jobs}
        return {key: int(count) for key, count in counts.items()} | {
            "duration": float(self.duration)
        }

    @classmethod
    def rebuilt(cls, item: dict[str, Any]) -> "Usage":
        """The inverse of `described`."""
        return cls(item["circuits"], item["shots"], item["jobs"], item["duration"])

    def to_bytes(self) -> np.ndarray:
        """The numbers as an array that JAX carries without rounding, also in single precision."""
        return np.array(self, dtype=float).view(np.uint8)

    @classmethod
    def from_bytes(cls, data: Any) -> "Usage":
        """The inverse of `to_bytes`."""
        circuits, shots, jobs, duration = np.array(data, dtype=np.uint8).view(float).tolist()
        return cls(int(circuits), int(shots), int(jobs), duration)

    def plus(self, *others: "Usage") -> "Usage":
        """The counts add up, and the longest duration stays."""
        circuits, shots, jobs, durations = zip(self, *others, strict=True)
        return Usage(sum(circuits), sum(shots), sum(jobs), max(durations))


def regrouped(results: Iterable[Any], batches: Iterable[Sized]) -> list[tuple[Any, ...]]:
    """The results of each batch, from those of all batches in one list."""
    remaining = iter(results)
    return [tuple(itertools.islice(remaining, len(batch))) for batch in batches]
