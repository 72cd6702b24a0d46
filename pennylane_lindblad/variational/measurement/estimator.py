"""The estimator that answers with circuits on a PennyLane device."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qp

from pennylane_lindblad.execution.chips.journal import Journal
from pennylane_lindblad.execution.options import Execution
from pennylane_lindblad.execution.outcome import Needs, Usage
from pennylane_lindblad.execution.runner import Runner
from pennylane_lindblad.model.algebra.liouvillian import Liouvillian
from pennylane_lindblad.model.algebra.superstate import Superstate
from pennylane_lindblad.utils import checks, limits
from pennylane_lindblad.utils.arrays import Array
from pennylane_lindblad.variational.ansatz.circuit import Ansatz
from pennylane_lindblad.variational.estimator import (
    Estimator,
    Geometry,
    Probe,
    Readout,
    SampledGeometry,
    Target,
    taylor_terms,
)
from pennylane_lindblad.variational.measurement import readout, statistics
from pennylane_lindblad.variational.measurement.circuit_factory import CircuitFactory
from pennylane_lindblad.variational.measurement.circuits import START, BoundCircuit, Register
from pennylane_lindblad.variational.measurement.overlap import (
    OVERLAPS,
    OverlapCircuits,
    OverlapTarget,
    insertions_of,
)
from pennylane_lindblad.variational.measurement.statistics import LinearEstimates
from pennylane_lindblad.variational.measurement.sums import WordSum

_unrecorded = qp.QueuingManager.stop_recording

_LEAST_SQUARE = 0.25
"""The SWAP test and compute–uncompute divide by s = ⟨ψ_new|ψ_old⟩. If s² is below this, they would
magnify the noise, and the Hadamard test is taken instead."""


class DeviceEstimator(Estimator):
    """Measures every number on a device, in one batch for each request.

    Args:
        liouvillian: 𝓛, or 𝓛† for an observable.
        state: The initial superstate.
        ansatz: The circuit.
        device: Any PennyLane device or Qiskit backend. It is not changed.
        shots: Shots for each circuit. None takes the device's own, if it has any.
        seed: Makes a simulated device's samples repeatable.
        execution: The route, the mitigation, the cluster and the budgets.
        overlap: The circuit for overlaps, or None if none will be asked for.
        wires: The names of the doubled wires and the ancilla. By default the device's first ones.
    """

    def __init__(
        self,
        liouvillian: Liouvillian,
        state: Superstate,
        ansatz: Ansatz,
        device: Any,
        *,
        shots: int | None = None,
        seed: int | None = None,
        execution: Execution | None = None,
        overlap: str | None = "hadamard",
        wires: Sequence[Hashable] | None = None,
    ) -> None:
        self._overlap = checks.one_of(overlap or "hadamard", "overlap", OVERLAPS)
        if overlap in ("swap", "uncompute") and not ansatz.is_real:
            raise ValueError(
                f'The circuit "{overlap}" cannot see the phase that the complex gates of this '
                'ansatz give to a superstate. Measure the overlap with "hadamard".'
            )
        self._ansatz = ansatz
        self.num_wires = (4 if overlap == "swap" else 2) * ansatz.num_spins + 1
        needs = _needs(ansatz.num_spins, overlap)._replace(labels=tuple(wires) if wires else None)
        self.runner = Runner(device, needs, shots, seed, execution)
        execution = self.runner.execution
        if execution.calibrates:
            what = 'With mitigation="readout", the model has {} spins'
            advice = "Every outcome is tabulated. compress has no such limit."
            limits.check_limit(ansatz.num_spins, statistics.DENSE_WIRES // 2, what, advice)
        samples = overlap is None and execution.mitigation is None
        self.register = Register(
            self.runner.labels, self.shots, whole=self.runner.whole, samples=samples
        )
        if overlap or execution.mitigation or not self.shots or execution.measurement == "stock":
            advice = (
                "Every outcome is tabulated for VTC, mitigation, the stock route, and runs without "
                "shots. Use TDVA with shots and no mitigation."
            )
            most = limits.SIMULATOR_SPINS + 2
            limits.check_limit(ansatz.num_spins, most, "model has {} spins", advice)
        self._factory = CircuitFactory(liouvillian, state, ansatz, self.register, execution)
        self._readouts: dict[Hashable, tuple[Sequence[Probe], LinearEstimates]] = {}

    @property
    def width(self) -> int:
        return self._ansatz.num_params

    @property
    def shots(self) -> int | None:
        return self.runner.shots

    @property
    def usage(self) -> Usage:
        return self.runner.usage

    @property
    def journal(self) -> Journal:
        return self.runner.journal

    def restore(self, usage: Usage) -> None:
        """Continue the count, and with it the random numbers, of an earlier run."""
        circuits, shots, jobs, duration = usage
        self.runner.usage = Usage(int(circuits), int(shots), int(jobs), float(duration))

    def with_ansatz(self, ansatz: Ansatz) -> "DeviceEstimator":
        other = copy.copy(self)
        other._ansatz = ansatz
        other._factory = self._factory.with_ansatz(ansatz)
        return other

    def geometry(self, params: Array, amplitudes: Array, active: Array) -> Geometry:
        return self.sampled_geometry(params, amplitudes, active, 0).geometry

    @_unrecorded()
    def sampled_geometry(
        self, params: Array, amplitudes: Array, active: Array, count: int
    ) -> SampledGeometry:
        params = np.asarray(params, dtype=float)
        active = np.asarray(active, dtype=bool)
        used = active | (params != 0)
        route = self.runner.execution.measurement
        circuit = self._factory.bind(params, used)
        measurement = self._factory.measurement(
            circuit,
            np.asarray(amplitudes, dtype=float),
            self.runner.entropy if route == "shadows" else 0,
        )
        outcomes = self.runner.run(measurement.tapes, native=route != "stock", lasts=True)
        # Takes the circuit's parameters to their places among all, and drops those that are idle.
        embedding = np.diag(active.astype(float))[used]

        def widened(geometry: Geometry) -> Geometry:
            return geometry._replace(
                metric=embedding.T @ geometry.metric @ embedding, force=geometry.force @ embedding
            )

        replicas = None
        if self.shots and count:
            # The last entry keeps these random numbers apart from those of the device's samples.
            rng = np.random.default_rng([self.runner.entropy, self.runner.position, 2**31])
            replicas = widened(measurement.replicas(outcomes, self.shots, rng, count))
        geometry = widened(measurement.geometry(outcomes))
        return SampledGeometry(
            geometry, replicas, circuit.layout.dimension(self._factory.liouvillian)
        )

    @_unrecorded()
    def read(self, params: Array, probes: Sequence[Probe]) -> Readout:
        circuit = self._bind(params)
        permutations = circuit.layout.permutations
        key = (*map(id, probes), None if permutations is None else tuple(permutations))
        if key not in self._readouts:  # Keeping the probes keeps their ids unique.
            self._readouts[key] = (tuple(probes), readout.plan_readout(probes, permutations))
        estimates = self._readouts[key][1]
        outcomes = self.runner.run(readout.readout_tapes(circuit, estimates))
        return Readout(estimates.mean(outcomes), estimates.covariance(outcomes, self.shots))

    @_unrecorded()
    def noise_level(self, params: Array) -> float:
        """A Loschmidt echo: 1 − P(0…0) after the read-out's circuit and its inverse."""
        if self.runner.ideal:
            return 0.0
        group = readout.all_zero_projector(self._ansatz.num_spins)
        tape = readout.echo_tape(self._bind(params), group, self.runner.compiles)
        estimates = LinearEstimates.of(1, [group])

        def loss(raw: bool) -> float:
            outcomes = self.runner.run([tape], raw=raw)
            variance = estimates.covariance(outcomes, self.shots)[0, 0]
            return float(abs(1 - estimates.mean(outcomes)[0]) + np.sqrt(variance))

        level = loss(raw=False)
        if self.runner.execution.transform is not None:
            # Folding does not scale all noise alike, so the extrapolated loss can be too small.
            level += 0.25 * loss(raw=True)
        return level

    @_unrecorded()
    def target(self, params: Array, series: Array, order: int) -> Target:
        circuit = self._bind(params)
        series = np.asarray(series, dtype=float)
        num_spins = circuit.layout.num_spins
        # On more spins, the terms that the series leaves out are bounded and not measured.
        measures_truncation = num_spins <= 3
        terms = taylor_terms(
            lambda amplitudes, term: self._factory.generator(amplitudes) @ term,
            WordSum.identity(num_spins),
            series,
            order + 2 if measures_truncation else order,
        )
        propagator = sum(terms[1 : order + 1], terms[0])
        if measures_truncation:
            norm, truncation = self._norms(circuit, [propagator, terms[-1] + terms[-2]])
        else:
            (norm,) = self._norms(circuit, [propagator])
            truncation = self._truncation_bound(terms, series)
        return Target(OverlapTarget(propagator, np.array(params, dtype=float)), norm, truncation)

    def _norms(self, circuit: BoundCircuit, operators: Sequence[WordSum]) -> np.ndarray:
        """|Oψ| = √⟨O†O⟩ for each operator."""
        layout = circuit.layout
        products = [op.reduced(layout.permutations).adjoint @ op for op in operators]
        constants, groups = statistics.expectations(products, layout.permutations)
        tapes = []
        for group in groups:
            operations = circuit.span(START, layout.last_cut, group.setting)
            tapes.append(circuit.register.tape(operations, group.setting, 0))
        measured = LinearEstimates.of(len(products), groups).mean(self.runner.run(tapes))
        return np.sqrt(np.abs(constants + measured))

    def _truncation_bound(self, terms: Sequence[WordSum], series: np.ndarray) -> float:
        """Bound the next two terms, by the recursion of `taylor_terms` on their 1-norms."""
        norms = [np.abs(term.coeffs).sum() for term in terms]
        rates = [np.abs(self._factory.generator(amplitudes).coeffs).sum() for amplitudes in series]
        for _ in range(2):
            total = sum(rate * norm for rate, norm in zip(rates, reversed(norms), strict=False))
            norms.append(total / len(norms))
        return norms[-1] + norms[-2]

    @_unrecorded()
    def overlap(self, params: Array, target: Target) -> Array:
        old, new, _ = self._pair(params, target.handle, np.zeros(self.width, dtype=bool))
        if self._overlap != "hadamard":
            product, square = self._estimates(self._overlap, target.handle, old, new)
            if square >= _LEAST_SQUARE:
                return product / self._plain_overlap(square, old, new)
        return self._estimates("hadamard", target.handle, old, new)[0]

    def _estimates(
        self, kind: str, target: OverlapTarget, old: BoundCircuit, new: BoundCircuit
    ) -> np.ndarray:
        circuits = OverlapCircuits(kind, target, old, new)
        return circuits.estimates.mean(self.runner.run(circuits.tapes))

    @_unrecorded()
    def overlap_gradient(self, params: Array, target: Target, active: Array) -> Array:
        active = np.asarray(active, dtype=bool)
        kind = self._overlap
        old, new, used = self._pair(params, target.handle, active)
        insertions, jacobian = insertions_of(new)
        gradient = np.zeros(self.width)
        if not insertions:
            return gradient
        if kind != "hadamard":
            product, square = self._estimates(kind, target.handle, old, new)
            kind = kind if square >= _LEAST_SQUARE else "hadamard"
        circuits = OverlapCircuits(kind, target.handle, old, new, insertions)
        shifted, to_derivatives = circuits.gradient(len(jacobian))
        if kind == "hadamard":
            (derivatives,) = to_derivatives(self.runner.run(shifted))
        else:
            of_product, of_square = to_derivatives(self.runner.run(shifted))
            s = self._plain_overlap(square, old, new)
            # The quotient rule, for f = (f · s) / √(s²).
            derivatives = of_product / s - product * of_square / (2 * s**3)
        gradient[used] = derivatives @ jacobian
        return np.where(active, gradient, 0.0)

    def _bind(self, params: Array) -> BoundCircuit:
        params = np.asarray(params, dtype=float)
        return self._factory.bind(params, params != 0)

    def _pair(
        self, params: Array, overlap_target: OverlapTarget, active: np.ndarray
    ) -> tuple[BoundCircuit, BoundCircuit, np.ndarray]:
        """The old and the new circuit in one layout, and the parameters that it holds."""
        params = np.asarray(params, dtype=float)
        used = active | (params != 0) | (overlap_target.params != 0)
        old = self._factory.bind(overlap_target.params, used)
        new = self._factory.bind(params, used)
        return old, new, used

    def _plain_overlap(self, square: float, old: BoundCircuit, new: BoundCircuit) -> float:
        """s = ⟨ψ_new|ψ_old⟩ from s². If its sign is in doubt, a Hadamard test measures that."""
        size = np.sqrt(square)
        # Unit vectors within √2 of each other have a positive overlap.
        if new.distance_bound(old) < np.sqrt(2):
            return size
        overlap_target = OverlapTarget(WordSum.identity(new.layout.num_spins), old.params)
        return np.copysign(size, self._estimates("hadamard", overlap_target, old, new)[0])


def _needs(num_spins: int, overlap: str | None) -> Needs:
    """Most CNOTs join a site's two wires. The ancilla, which is last, mainly controls the first."""
    ancilla = (4 if overlap == "swap" else 2) * num_spins
    # Only the ratios of these weights matter. A site's first wire is the even one.
    couplings = {}
    for wire in range(ancilla - 1):
        couplings[wire, wire + 1] = 2.0 if wire % 2 == 0 else 1.0
    for wire in range(ancilla):
        couplings[wire, ancilla] = (2 if wire % 2 == 0 else 0.2) / num_spins
    why = "two for each spin, twice over for the SWAP test, and one ancilla"
    return Needs(ancilla + 1, why, couplings)
