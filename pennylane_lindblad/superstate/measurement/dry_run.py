"""An estimator that makes and counts a device's circuits, but executes none."""

import copy
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

from pennylane_lindblad.devices.backend import cost_of
from pennylane_lindblad.devices.outcome import Outcome, Usage
from pennylane_lindblad.devices.runner import Runner
from pennylane_lindblad.superstate.ansatz.circuit import Ansatz
from pennylane_lindblad.superstate.estimator import Estimator, Geometry, Probe, Readout, Target
from pennylane_lindblad.superstate.measurement.circuits import Tape
from pennylane_lindblad.superstate.measurement.estimator import DeviceEstimator
from pennylane_lindblad.utils.arrays import Array, to_host

_PLACEHOLDER = 1e-3
"""Without a simulator, the force or the gradient on each parameter. It must not be zero."""


class _Counter(Runner):
    """A runner that only counts the tapes, and answers as if every bit read zero."""

    def __init__(self, runner: Runner) -> None:
        vars(self).update(vars(runner), seed=runner.seed or 0)
        self.whole = False
        self.longest = (0, 0)

    def run(self, tapes: Sequence[Tape], *, raw: bool = False, **_: Any) -> list[Outcome]:
        if not tapes:
            return []
        expanded = self.expand(tapes, raw)[0]
        self.usage = self.usage_after(expanded)
        for tape in expanded:
            cnots, depth = cost_of(tape)
            most_cnots, most_depth = self.longest
            self.longest = max(most_cnots, cnots), max(most_depth, depth)
        return [Outcome(_all_zero(tape)) for tape in tapes]


def _all_zero(tape: Tape) -> Any:
    results = []
    for measurement in tape.measurements:
        shape = measurement.shape(shots=1 if tape.shots else None)
        result = np.zeros(shape)
        if len(shape) == 1:  # These are probabilities, and not samples.
            result[0] = 1
        results.append(result)
    return results[0] if len(results) == 1 else tuple(results)


class DryRun(Estimator):
    """Counts each request's circuits, and takes its numbers from the simulator.

    Without a `simulator` the numbers are arbitrary, so the count holds only for fixed steps.
    """

    def __init__(self, device: DeviceEstimator, simulator: Estimator | None) -> None:
        self.counter = _Counter(device.runner)
        device.runner = self.counter
        self.num_wires = device.num_wires
        device.register.whole = False
        self._device = device
        self._simulator = simulator
        self._costs: dict[Hashable, tuple[np.ndarray, Any]] = {}

    @property
    def width(self) -> int:
        return self._device.width

    def with_ansatz(self, ansatz: Ansatz) -> "DryRun":
        other = copy.copy(self)
        other._device = self._device.with_ansatz(ansatz)
        other._costs = {}
        if self._simulator is not None:
            other._simulator = self._simulator.with_ansatz(ansatz)
        return other

    @property
    def shots(self) -> int | None:
        return self._device.shots

    @property
    def usage(self) -> Usage:
        return self._device.usage

    def restore(self, usage: Usage) -> None:
        self._device.restore(usage)

    def geometry(self, params: Array, amplitudes: Array, active: Array) -> Geometry:
        self._count("geometry", params, amplitudes, active, key=active.tobytes())
        if self._simulator is None:
            # This leaves no residual, so that the circuit does not grow.
            force = np.where(active, _PLACEHOLDER, 0.0)
            return Geometry(np.eye(self.width), force, 0.0, force @ force)
        padded = self._simulator.padded(active)
        found = _simulate(self._simulator, "geometry", params, amplitudes, padded)
        count = self.width
        return found._replace(metric=found.metric[:count, :count], force=found.force[:count])

    def target(self, params: Array, series: Array, order: int) -> Target:
        on_device = self._count("target", params, series, order)
        if self._simulator is None:
            return Target((on_device, None), 1.0, 0.0)
        target = to_host(self._simulator.target(self._simulator.padded(params), series, order))
        return target._replace(handle=(on_device, target))

    def overlap(self, params: Array, target: Target) -> Array:
        on_device, simulated = target.handle
        self._count("overlap", params, on_device, key=id(on_device))
        if self._simulator is None:
            return 1.0
        return _simulate(self._simulator, "overlap", params, simulated)

    def overlap_gradient(self, params: Array, target: Target, active: Array) -> Array:
        on_device, simulated = target.handle
        active = np.asarray(active)
        self._count(
            "overlap_gradient", params, on_device, active, key=(id(on_device), active.tobytes())
        )
        if self._simulator is None:
            return np.where(active, _PLACEHOLDER, 0.0)
        gradient = _simulate(
            self._simulator, "overlap_gradient", params, simulated, self._simulator.padded(active)
        )
        return gradient[: self.width]

    def read(self, params: Array, probes: Sequence[Probe]) -> Readout:
        self._count("read", params, probes)
        if self._simulator is None:
            return Readout(np.ones(len(probes)), np.zeros((len(probes), len(probes))))
        return to_host(self._simulator.read(self._simulator.padded(params), probes))

    def noise_level(self, params: Array) -> float:
        self._count("noise_level", params)
        return 0.0

    def _count(self, request: str, params: Array, *args: Any, key: Hashable = None) -> Any:
        """Requests with the same gates take the same circuits, so only the first is made."""
        key = (request, key, (np.asarray(params) != 0).tobytes())
        before = np.array(self.usage)
        if key not in self._costs:
            answer = getattr(self._device, request)(params, *args)
            self._costs[key] = np.array(self.usage) - before, answer
        spent, answer = self._costs[key]
        self._device.restore(Usage(*(before + spent)))
        return answer


def _simulate(simulator: Estimator, request: str, params: Array, *args: Any) -> Any:
    """Call a method of the simulator, compiled, and with its padding."""
    with jax.disable_jit(False):
        return to_host(_ask(request, simulator, simulator.padded(params), *args))


@functools.partial(jax.jit, static_argnums=0)
def _ask(request: str, simulator: Estimator, *args: Any) -> Any:
    return getattr(simulator, request)(*args)
