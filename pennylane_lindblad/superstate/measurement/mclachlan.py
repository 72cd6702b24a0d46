"""One measurement of McLachlan's equation: its tapes, and the estimates from their outcomes."""

from collections.abc import Sequence

import numpy as np

from pennylane_lindblad.devices.outcome import Outcome
from pennylane_lindblad.superstate.estimator import Geometry
from pennylane_lindblad.superstate.measurement.circuits import BoundCircuit
from pennylane_lindblad.superstate.measurement.gram import GramPlan
from pennylane_lindblad.superstate.measurement.pennylane_metric import pennylane_tapes
from pennylane_lindblad.superstate.measurement.sums import WordSum


class Measurement:
    """The grouped, standard, simplified or shadow circuits of a plan, at given parameters."""

    def __init__(
        self, plan: GramPlan, circuit: BoundCircuit, jacobian: np.ndarray, amplitudes: np.ndarray
    ) -> None:
        self.tapes = plan.tapes(circuit)
        self._plan, self._jacobian, self._amplitudes = plan, jacobian, amplitudes

    def geometry(self, outcomes: Sequence[Outcome]) -> Geometry:
        """The estimates."""
        table = self._plan.moments(self._plan.sheet.mean(outcomes))
        return self._plan.geometry(table, self._jacobian, self._amplitudes)

    def replicas(
        self, outcomes: Sequence[Outcome], shots: int, rng: np.random.Generator, count: int
    ) -> Geometry:
        """The estimates with `count` fresh draws of their sampling noise, along a leading axis."""
        plan = self._plan
        draws = plan.moments(plan.sheet.fluctuations(outcomes, shots, rng, count), shifts=True)
        table = plan.moments(plan.sheet.mean(outcomes)) + draws
        return plan.geometry(table, self._jacobian, self._amplitudes)


class PennyLaneMeasurement(Measurement):
    """A and C by PennyLane's transforms. The plan adds ⟨𝓛⟩ and the variance."""

    def __init__(
        self, plan: GramPlan, circuit: BoundCircuit, generator: WordSum, amplitudes: np.ndarray
    ) -> None:
        super().__init__(plan, circuit, np.zeros((0, len(circuit.params))), amplitudes)
        self._own = len(self.tapes)
        tapes, self._combine, self._slopes = pennylane_tapes(circuit, generator)
        self._strength = np.linalg.norm(generator.split_identity()[1].coeffs)
        self.tapes = self.tapes + tapes

    def geometry(self, outcomes: Sequence[Outcome]) -> Geometry:
        metric, force = self._combine([outcome.result for outcome in outcomes[self._own :]])
        return super().geometry(outcomes[: self._own])._replace(metric=metric, force=force)

    def replicas(
        self, outcomes: Sequence[Outcome], shots: int, rng: np.random.Generator, count: int
    ) -> Geometry:
        """The transforms hide their sums, so each test is given the largest variance, 1 / shots."""
        metric, force, _, _ = self.geometry(outcomes)
        slopes = self._slopes * np.sqrt(outcomes[-1].gain) / 2
        draws = rng.standard_normal((count, len(slopes), len(slopes) + 1)) / np.sqrt(shots)
        square = (draws[..., 1:] + draws[..., 1:].swapaxes(1, 2)) / np.sqrt(2)
        scalars = super().replicas(outcomes[: self._own], shots, rng, count)
        return scalars._replace(
            metric=metric + slopes.T @ square @ slopes,
            force=force + self._strength * draws[..., 0] @ slopes,
        )
