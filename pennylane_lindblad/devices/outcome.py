"""What comes back from a device, and what it cost."""

import itertools
from collections.abc import Iterable, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
from pennylane.tape import QuantumScript as Tape

from pennylane_lindblad.devices.readout_errors import ReadoutErrors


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
