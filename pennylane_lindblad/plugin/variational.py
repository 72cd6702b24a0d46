"""`lindblad.variational`, which runs an evolution by the paper's algorithm."""

import functools
import inspect
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp
from pennylane.devices import ExecutionConfig, device_api, modifiers
from pennylane.measurements import ExpectationMP, MeasurementProcess, ProbabilityMP, VarianceMP
from pennylane.tape import QuantumScript as Tape
from pennylane.wires import Wires

from pennylane_lindblad.channels.operation.evolution import Evolution
from pennylane_lindblad.channels.operation.schedule import Schedule
from pennylane_lindblad.errors import warn_user
from pennylane_lindblad.plugin import state as states
from pennylane_lindblad.plugin.device import PauliDevice
from pennylane_lindblad.solvers.solve import solve
from pennylane_lindblad.superstate.ansatz.brick import BrickAnsatz
from pennylane_lindblad.superstate.result import Result
from pennylane_lindblad.system.algebra import pauli
from pennylane_lindblad.system.algebra.liouvillian import Drive, Term
from pennylane_lindblad.system.algebra.pauli import PauliSum
from pennylane_lindblad.system.algebra.space import Space
from pennylane_lindblad.system.lindbladian import Lindbladian
from pennylane_lindblad.system.reading.operators import to_pauli_sum
from pennylane_lindblad.system.time_dependence import lifting
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import Array, is_traced, namespace
from pennylane_lindblad.utils.interfaces import call_on_state, is_varying, primal


def _on_wires(model: Lindbladian, sites: Sequence[int], wires: Wires) -> Lindbladian:
    """The model with its spins at these sites among the wires."""

    def widened(term: Term) -> Term:
        codes = np.zeros((len(term.operator.words), len(wires)), np.uint8)
        codes[:, sites] = term.operator.codes
        return Term(PauliSum(pauli.to_words(codes), term.operator.coeffs, len(wires)), term.drive)

    jumps = tuple(jump._replace(terms=tuple(map(widened, jump.terms))) for jump in model.jumps)
    space = Space.of_qubits(wires.labels)
    return Lindbladian.tree_unflatten(space, (tuple(map(widened, model.hamiltonian_terms)), jumps))


def _with_frozen_times(model: Lindbladian, start: Array, end: Array) -> tuple[Lindbladian, Array]:
    """A solve has no derivative by its times. So they are frozen, and the model runs faster.

    With t = start + k (s − s₀), the equation is dρ/ds = k 𝓛(t) ρ.
    """
    if not is_traced(start, end):
        return model, np.array([start, end])
    first, duration = jax.lax.stop_gradient((start, end - start))
    duration = jnp.where(duration == 0, 1, duration)
    k = (end - start) / duration

    def retimed(drive: Drive, _: str) -> Drive:
        if lifting.lifted(drive) is None:
            raise lifting.untraceable_drive()
        return jax.tree_util.Partial(lambda s: drive(start + k * (s - first)))

    hamiltonian, jumps = lifting.map_drives(retimed, model.hamiltonian_terms, model.jumps)
    hamiltonian = tuple(Term(op.with_coeffs(k * op.coeffs), drive) for op, drive in hamiltonian)
    jumps = tuple(jump._replace(rate=k * jump.rate) for jump in jumps)
    times = jnp.stack([first, first + duration])
    return Lindbladian.tree_unflatten(model.space, (hamiltonian, jumps)), times


def _operators_of(mp: MeasurementProcess, wires: Wires) -> list[np.ndarray]:
    """The Pauli coefficients of operators whose expectation values give a measurement."""
    space = Space.of_qubits(wires.labels)
    if isinstance(mp, ExpectationMP | VarianceMP) and mp.obs is not None:
        operators = [mp.obs, mp.obs @ mp.obs] if isinstance(mp, VarianceMP) else [mp.obs]
        return [to_pauli_sum(op, space, "The observable").dense().real for op in operators]
    # A sample or a probability needs the words of I and Z, after any change of basis.
    is_diagonal = isinstance(mp, qp.measurements.SampleMeasurement)
    letters = [
        ((0, 3) if is_diagonal else range(4)) if w in (mp.wires or wires) else (0,) for w in wires
    ]
    advice = "Measure fewer wires, or expectation values."
    count = int(np.prod(list(map(len, letters))))
    limits.check_limit(count, 256, "A measurement takes {} Pauli words", advice)
    words = pauli.to_index(np.array(list(itertools.product(*letters))[1:]))
    columns = np.zeros((4 ** len(wires), len(words)))
    columns[words, np.arange(len(words))] = 1
    return list(_backwards(columns, mp.diagonalizing_gates() if mp.obs else [], wires).T)


def _backwards(columns: np.ndarray, operations: Sequence[Any], wires: Wires) -> np.ndarray:
    """Operators before some gates and channels, in the Heisenberg picture."""
    tensor = columns.reshape((4,) * len(wires) + (-1,))
    for op in reversed(operations):
        if op.name not in states.IDLE:
            matrices = primal(states.transfer_matrices(op)).swapaxes(1, 2)
            tensor = states.transformed(tensor, matrices, wires.indices(op.wires))
    return tensor.reshape(columns.shape)


def _positive(state: Array) -> Array:
    """A state that can be sampled. Within its error, a solve may leave negative eigenvalues."""
    state = state if is_traced(state) else primal(state)
    xp = namespace(state)
    weights, vectors = xp.linalg.eigh(states.density_matrices(state)[0])
    weights = xp.maximum(weights, 0)
    matrix = (vectors * weights / weights.sum()) @ vectors.conj().T
    return states.words_of(matrix).reshape(state.shape)


def _check_duration(schedule: Schedule) -> None:
    """A solve takes steps in proportion to the angle by which the model turns a spin."""
    if schedule.has_values:
        terms = schedule.plain_splitting.terms
        angle = int(min(terms.rotation_angle(*terms.timeline.span), 1e18))
        what = "The evolution turns a spin by {} radians"
        advice = "Shorten it. For the limit of long times, use qlb.steady_state."
        limits.check_limit(angle, limits.ROTATION_ANGLE, what, advice)


@modifiers.simulator_tracking
@modifiers.single_tape_support
class VariationalDevice(PauliDevice):
    """Runs each `Evolution` by `solve`, on a circuit of doubled wires.

    Args:
        wires: Their number or their labels, up to 10. By default those of each circuit.
        device: Measures A, C and the final values. By default the built-in simulator does.
        shots: With a `device`, those for each of its circuits. A QNode's own come first.
        seed: Makes the samples repeatable.
        **options: The other keywords of `solve`, such as `method` and `ansatz`.

    Attributes:
        results: The `Result` of each evolution of the last circuit. Empty under `jit` and `vmap`.
    """

    name = "lindblad.variational"
    most_wires = limits.SIMULATOR_SPINS

    def __init__(
        self,
        wires: Any = None,
        *,
        device: Any = None,
        shots: Any = None,
        seed: Any = None,
        **options: Any,
    ) -> None:
        own_shots = shots if device is None else None
        super().__init__(wires, own_shots, "global" if seed is None else seed)
        keywords = inspect.signature(solve).parameters.values()
        allowed = {keyword.name for keyword in keywords if keyword.kind is keyword.KEYWORD_ONLY}
        unknown = set(options) - (allowed - {"tol", "checkpoint", "callback"})
        if unknown:
            cure = " Give it to evolve." if "tol" in unknown else ""
            raise TypeError(f"{self.name} has no option {min(unknown)!r}.{cure}")
        self._options = options
        self._device = device
        self._device_shots = shots
        self._shots_now = shots
        self.results: list[Result] = []
        self._errors = [0.0]

    @property
    def error(self) -> float:
        """A bound on the error of every Pauli word, in the worst circuit of the last batch.

        It adds up the trace norms of the solves' errors, which only postselection can raise. It
        leaves out sampling, and is NaN after a run under `jit` or `vmap`.
        """
        jax.effects_barrier()
        return float(np.max(self._errors))

    def _forget(self) -> None:
        self.results = []
        self._errors = [np.nan]

    def execute(self, circuits: Any, execution_config: ExecutionConfig | None = None) -> Any:
        """Run a batch of circuits."""
        self._errors = [0.0]
        return super().execute(circuits, execution_config)

    def _postselected(self, state: Array) -> Array:
        probability = primal(state[(0,) * (state.ndim - 1)])
        self._errors[-1] *= np.nan if probability is None else 2 / abs(probability.item())
        return super()._postselected(state)

    def _takes(self, op: qp.operation.Operator) -> bool:
        # The ancillas would end in |0⟩, as they begin.
        if isinstance(op, Evolution) and not op.hyperparameters["reset"]:
            raise ValueError(f"{self.name} has no use for ancillas: leave out reset=False.")
        return isinstance(op, Evolution) or super()._takes(op)

    def supports_derivatives(
        self, execution_config: ExecutionConfig | None = None, circuit: Tape | None = None
    ) -> bool:
        """By backpropagation, on the built-in simulator and without shots."""
        return self._device is None and super().supports_derivatives(execution_config, circuit)

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: Tape | None = None
    ) -> ExecutionConfig:
        """Shifts of parameters would replace a traced evolution by its Trotter steps."""
        config = super().setup_execution_config(config, circuit)
        operations = [] if circuit is None else circuit.operations
        is_traced_evolution = any(
            isinstance(op, Evolution) and any(map(is_varying, op.data)) for op in operations
        )
        if is_traced_evolution and config.gradient_method not in ("backprop", None):
            raise qp.exceptions.DeviceError(
                f"{self.name} differentiates by an evolution's model or time only by "
                "backpropagation, which rules out device=, shots and parameter shifts. Use "
                "qlb.gradient, or run evolve with ancillas on the other device itself."
            )
        return config

    def _wires_of(self, tape: Tape) -> Wires:
        has_ansatz = self._options.get("ansatz") is not None and self.wires is not None
        return self.wires if has_ansatz else super()._wires_of(tape)

    def _solve(
        self, op: Evolution, wires: Wires, observables: Any, state: Array, values: Array
    ) -> Array:
        model, start, end, _ = op.schedule.problem(values)
        _check_duration(op.schedule)
        model = _on_wires(model, wires.indices(op.wires[: model.num_spins]), wires)
        model, times = _with_frozen_times(model, start, end)
        options = dict(self._options)
        # A traced solve cannot grow its circuit. On up to four wires, bricks can follow any state.
        if is_traced(state, values) and options.get("ansatz") is None and len(wires) <= 4:
            options["ansatz"] = BrickAnsatz(model)
        if self._device is not None:
            seed = int(self._rng.integers(2**31))
            options |= {"device": self._device, "shots": self._shots_now, "seed": seed}
        # A Pauli word errs by at most its own Frobenius norm times that of the error in ρ.
        tol = op.schedule.tol / 2 ** (len(wires) / 2)
        matrix = states.density_matrices(state)[0]
        result = solve(model, matrix, times, observables, tol=tol, **options)
        if len(result.times) < 2:
            raise RuntimeError(f"{self.name} could not finish an evolution. {result.message}")
        known = [primal(leaf) for leaf in jax.tree.leaves(result)]
        if all(leaf is not None for leaf in known):
            self.results.append(jax.tree.unflatten(jax.tree.structure(result), known))
            self._errors[-1] += 2 ** (len(wires) / 2) * self.results[-1].error[-1]
        else:
            # A compiled program runs again without this code.
            self._forget()
            jax.debug.callback(self._forget)
        return states.words_of(result.states[-1]).reshape(state.shape)

    def _evolved(self, state: Array, op: Evolution, wires: Wires, observables: Any = ()) -> Array:
        return call_on_state(functools.partial(self._solve, op, wires, observables), state, op.data)

    def _final_state(self, tape: Tape, wires: Wires) -> Array:
        self.results = []
        self._errors.append(0.0)
        self._shots_now = tape.shots.total_shots or self._device_shots
        places = [k for k, op in enumerate(tape.operations) if isinstance(op, Evolution)]
        if self._device is None or not places:
            return super()._final_state(tape, wires)
        # The device measures the observables at the end of the last evolution.
        earlier, (last, *later) = tape.operations[: places[-1]], tape.operations[places[-1] :]
        if any(isinstance(op, qp.Projector) for op in later):
            raise qp.exceptions.DeviceError(
                f"With device=, {self.name} cannot postselect after the last evolution."
            )
        wanted = np.transpose([row for mp in tape.measurements for row in _operators_of(mp, wires)])
        rows = _backwards(wanted, later, wires).T
        observables = list(map(pauli.coeffs_to_matrix, rows))
        state = self._after(states.initial(len(wires)), earlier, wires)
        state = self._after(self._evolved(state, last, wires, observables), later, wires)
        # The values from the device replace those from the simulation of its circuit.
        misses = self.results[-1].expect[:, -1].real - state.ravel() @ wanted
        change = np.linalg.lstsq(wanted[1:].T, misses)[0]
        return state + np.append(0, change).reshape(state.shape)

    def _measured(self, state: Array, tape: Tape, wires: Wires) -> Any:
        """Values that a device has sampled are not sampled again."""
        if not tape.shots:
            return super()._measured(state, tape, wires)
        if self._device is None or not self.results:
            return super()._measured(_positive(state), tape, wires)
        if tape.shots.has_partitioned_shots:
            raise qp.exceptions.DeviceError(f"With device=, {self.name} takes one number of shots.")
        results = []
        for mp in tape.measurements:
            if isinstance(mp, ExpectationMP | VarianceMP | ProbabilityMP):
                results.append(super()._measured(state, Tape([], [mp]), wires))
            else:
                alone = Tape([], [mp], shots=tape.shots)
                results.append(super()._measured(_positive(state), alone, wires))
        return results[0] if len(results) == 1 else tuple(results)

    def preprocess_transforms(
        self, execution_config: ExecutionConfig | None = None
    ) -> qp.CompilePipeline:
        """Each entry of a batch is a circuit of its own."""
        pipeline = super().preprocess_transforms(execution_config)
        pipeline.add_transform(qp.transforms.broadcast_expand)
        return pipeline


def _with_transform(device: VariationalDevice, transform: Any, *args: Any, **options: Any) -> Any:
    """Added noise cannot reach the inside of an evolution, which has no gates on this device."""
    if transform in (qp.add_noise, qp.noise.insert):
        warn_user(
            f"On {device.name}, added noise reaches your own gates, but misses each evolution. Put "
            "it into the model as jumps, or give the noisy device as device=.",
            UserWarning,
        )
    return device_api.apply_to_device(device, transform, *args, **options)


qp.transforms.core.Transform.generic_register(VariationalDevice)(_with_transform)
