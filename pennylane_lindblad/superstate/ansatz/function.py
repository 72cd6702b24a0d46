"""An ansatz from a user's quantum function, which is read once and then no longer needed."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import pennylane as qp

from pennylane_lindblad.errors import brief
from pennylane_lindblad.superstate.ansatz.circuit import Ansatz
from pennylane_lindblad.superstate.ansatz.decomposition import BasicGate, basic_gates
from pennylane_lindblad.superstate.ansatz.gates import (
    FIXED,
    AnyGate,
    ControlledX,
    Generator,
    Rotation,
    SpinCNOT,
    WireRotation,
)
from pennylane_lindblad.system.lindbladian import Lindbladian, check_model
from pennylane_lindblad.system.reading.inputs import Numbers
from pennylane_lindblad.utils import checks, limits
from pennylane_lindblad.utils.arrays import concrete_double_precision, is_traced

_ROUNDING = 1e-10
"""An angle, or its slope by a parameter, below which it counts as zero."""

AngleGradients = list[dict[int, float]]
"""For each gate, the derivative of its angle by each parameter that moves it."""


@jax.tree_util.register_static
class CircuitAnsatz(Ansatz):
    """Any quantum function as an ansatz.

    The circuit acts on the initial superstate. A solve starts from angles near `params` at which
    it leaves that state as it is, and any remaining distance counts in `error`. Random angles
    serve best, since at zero the metric of stacked layers is singular.

    It may hold any unitary gates and templates, complex ones too. Each angle must be a constant
    plus a weighted sum of parameters. `result.params[i].reshape(ansatz.shape)` is the function's
    argument at `times[i]`.

    Args:
        model: The model, which gives the spins.
        circuit: The function `circuit(params)`. It acts on the wires 0 to 2N − 1, where spin j
            sits on 2j and 2j + 1, with I, X, Y, Z as 00, 01, 10, 11.
        params: An array of any shape.
        doubled: If False, the circuit is a unitary U on the model's own wires, and ρ becomes
            U ρ U†. That is the paper's ansatz for a closed system.

    Attributes:
        shape: The shape of `params`.

    Examples:
        >>> import numpy as np
        >>> import pennylane as qp
        >>> import pennylane_lindblad as qlb
        >>> model = qlb.Lindbladian(qlb.models.ising(2), qlb.models.decay(2, 0.5))
        >>> def circuit(params):
        ...     qp.BasicEntanglerLayers(params, wires=range(4), rotation=qp.RY)
        >>> params = np.random.default_rng(0).uniform(-3, 3, (8, 4))
        >>> ansatz = qlb.CircuitAnsatz(model, circuit, params)
        >>> qlb.solve(model, "00", [0, 1], ansatz=ansatz).converged
        True
    """

    shape: tuple[int, ...]

    def __init__(
        self,
        model: Lindbladian,
        circuit: Callable[[Any], Any],
        params: Numbers,
        *,
        doubled: bool = True,
    ) -> None:
        check_model(model)
        if checks.switch(doubled, "doubled") is None:
            raise TypeError("doubled must be True or False, got None.")
        values = _read_params(params)
        operations_at = functools.partial(_queued, _read_circuit(circuit), values.shape)
        convert = on_wires if doubled else _on_spins
        gates: list[AnyGate] = []
        for gate, terms in linear_gates(operations_at, values.ravel(), keeps_phase=doubled):
            gates += convert(gate, terms, model)
        guess = tuple(values.ravel().tolist()) if values.any() else ()
        super().__init__(model.num_spins, tuple(gates), (0.0,) * values.size, guess=guess)
        vars(self).update(shape=values.shape)


def linear_gates(
    operations_at: Callable[[np.ndarray], list[Any]], point: np.ndarray, *, keeps_phase: bool
) -> list[tuple[BasicGate, dict[int, float]]]:
    """The gates of a circuit, each with the weight of each parameter in its angle.

    Args:
        operations_at: Gives the circuit's operations for a vector of parameters.
        point: One such vector.
        keeps_phase: Whether the global phase matters.
    """
    no_capture = qp.capture.pause() if qp.capture.enabled() else contextlib.nullcontext()
    with concrete_double_precision(), no_capture, qp.QueuingManager.stop_recording():
        function = _RecordedFunction(operations_at, point, keeps_phase)
        offsets, slopes = function.linear_form()
    if not any(slopes):
        raise ValueError("circuit has no gate that depends on params, so it cannot move.")
    gates = []
    for gate, offset, weights in zip(function.gates, offsets, slopes, strict=True):
        constant = {FIXED: offset} if abs(offset) > _ROUNDING else {}
        gates.append((gate, constant | weights))
    return gates


def flattened(params: Any, ansatz: Ansatz) -> Any:
    """Parameters in the shape that a user's function takes, as a vector. Others are unchanged."""
    if isinstance(ansatz, CircuitAnsatz) and tuple(qp.math.shape(params)) == ansatz.shape:
        return qp.math.reshape(params, (-1,))
    return params


def _read_params(params: Any) -> np.ndarray:
    if is_traced(params):
        raise ValueError("params are traced; make the CircuitAnsatz outside the JAX transform.")
    values = checks.real_array(params, "params")
    checks.finite(values, "params")
    limits.check_limit(values.size, limits.PARAMETERS, "params has {} entries", "Use fewer.")
    return values


def _read_circuit(circuit: Any) -> Callable[[Any], Any]:
    if isinstance(circuit, qp.QNode):
        raise TypeError(
            "circuit is a QNode, which has a device and a measurement. Give the quantum function "
            "alone, with only its gates."
        )
    if not callable(circuit):
        raise TypeError(f"circuit must be a quantum function of params, got {brief(circuit)}.")
    return circuit


def _queued(circuit: Callable[[Any], Any], shape: tuple[int, ...], point: np.ndarray) -> list[Any]:
    with qp.queuing.AnnotatedQueue() as queue:
        circuit(point.reshape(shape).copy())
    return queue.queue


class _RecordedFunction:
    """A quantum function, known only by the gates that it gives for some numbers."""

    def __init__(
        self, operations_at: Callable[[np.ndarray], list[Any]], point: np.ndarray, keeps_phase: bool
    ) -> None:
        self._operations_at = operations_at
        self._keeps_phase = keeps_phase
        self._point = point
        self._sources, self.gates = self._record(self._point)
        self._base = np.array([gate.angle for gate in self.gates])

    def _record(self, point: np.ndarray) -> tuple[list[str], list[BasicGate]]:
        """The name of the operation behind each gate, and the gates."""
        sources: list[str] = []
        gates: list[BasicGate] = []
        for item in self._operations_at(point):
            if isinstance(item, qp.measurements.MeasurementProcess):
                raise ValueError(
                    f"circuit holds the measurement {brief(item)}, but an ansatz has only gates. "
                    "Give observables to the solver."
                )
            parts = basic_gates(item, keeps_phase=self._keeps_phase)
            gates += itertools.islice(parts, limits.GATES + 1)
            limits.check_limit(len(gates), limits.GATES, "circuit has {} gates", "Use fewer.")
            sources += [item.name] * (len(gates) - len(sources))
        return sources, gates

    def _change(self, shift: np.ndarray) -> np.ndarray:
        """The change of each angle when the parameters are shifted."""
        _, gates = self._record(self._point + shift)
        if _without_angles(gates) != _without_angles(self.gates):
            raise ValueError(
                "circuit applies other gates for other params. Only its angles may depend on them."
            )
        return np.array([gate.angle for gate in gates]) - self._base

    def linear_form(self) -> tuple[list[float], AngleGradients]:
        """Each angle at zero parameters, and its slopes. An angle that is not linear is refused."""
        rng = np.random.default_rng(0)
        # Each parameter gets a shift of its own size and sign, so that no two effects cancel.
        directions = rng.uniform(0.5, 1.5, (2, len(self._point)))
        near, far = directions * rng.choice([-1, 1], directions.shape) * [[1], [30]]
        shifts = [near, far, -near, -far]
        changes = [self._change(shift) for shift in shifts]

        def first_misfit(slopes: AngleGradients) -> int | None:
            """The first gate whose angle these slopes do not predict."""
            for shift, change in zip(shifts, changes, strict=True):
                fits = np.isclose(_linear_part(slopes, shift), change, rtol=1e-8, atol=1e-8)
                if not fits.all():
                    return int(fits.argmin())
            return None

        slopes = self._slopes_of_single_parameters()
        if first_misfit(slopes) is not None:
            slopes = self._slopes_one_by_one()
        misfit = first_misfit(slopes)
        if misfit is not None:
            raise ValueError(
                f"An angle of {self._sources[misfit]} in circuit is not linear in params. Each "
                "must be a constant plus a weighted sum of parameters: give this one its own."
            )
        return (self._base - _linear_part(slopes, self._point)).tolist(), slopes

    def _slopes_of_single_parameters(self) -> AngleGradients:
        """The slopes if each angle has one parameter, as most do. This takes only two calls.

        Shifting every parameter by 1 gives the slope, and shifting each by its number tells which.
        """
        count = len(self._point)
        weights = self._change(np.ones(count))
        numbered = self._change(np.arange(count, dtype=float))
        slopes: AngleGradients = [{} for _ in self.gates]
        for index in np.flatnonzero(np.abs(weights) > _ROUNDING):
            param = int(np.clip(np.rint(numbered[index] / weights[index]), 0, count - 1))
            slopes[index][param] = _rounded(weights[index])
        return slopes

    def _slopes_one_by_one(self) -> AngleGradients:
        """The slopes of any linear angles, from one call for each parameter."""
        slopes: AngleGradients = [{} for _ in self.gates]
        for param, shift in enumerate(np.eye(len(self._point))):
            change = self._change(shift)
            for index in np.flatnonzero(np.abs(change) > _ROUNDING):
                slopes[index][param] = _rounded(change[index])
        return slopes


def _without_angles(gates: list[BasicGate]) -> list[BasicGate]:
    return [gate._replace(angle=0.0) for gate in gates]


def _rounded(slope: float) -> float:
    """A slope without the rounding error of the difference that it came from."""
    return float(f"{slope:.13g}")


def _linear_part(slopes: AngleGradients, point: np.ndarray) -> np.ndarray:
    """The part of each angle that the parameters `point` make."""
    return np.array([sum(weight * point[k] for k, weight in row.items()) for row in slopes], float)


def on_wires(gate: BasicGate, terms: dict[int, float], model: Lindbladian) -> Iterator[AnyGate]:
    """A gate on the superstate's wires. `terms` has the weight of each parameter in its angle."""
    count = 2 * model.num_spins
    for wire in gate.wires:
        if wire not in range(count):
            raise ValueError(
                f"circuit acts on wire {brief(wire)}, but the superstate has the wires 0 to "
                f"{count - 1}, two for each spin. For the model's own wires, give doubled=False."
            )
    wires = tuple(range(count).index(wire) for wire in gate.wires)  # type: ignore[arg-type]
    if gate.letters is None:
        yield ControlledX(wires)
        return
    for param, weight in terms.items():
        yield WireRotation(wires, gate.letters, param, weight)


def _on_spins(gate: BasicGate, terms: dict[int, float], model: Lindbladian) -> Iterator[AnyGate]:
    """U ρ U† for a gate U on the model's wires, in which a global phase cancels."""
    spins = model.space.spins_of(gate.wires, "With doubled=False, circuit")
    if gate.letters is None:
        yield SpinCNOT(*spins)
    elif spins:
        generator = Generator.commutator(dict(zip(spins, gate.letters, strict=True)))
        for param, weight in terms.items():
            yield Rotation(generator, param, weight)
