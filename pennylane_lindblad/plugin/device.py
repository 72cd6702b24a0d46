"""What the devices share: all but what they do with an `Evolution`."""

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp
from pennylane.devices import ExecutionConfig, default_qubit, device_api, preprocess
from pennylane.measurements import ExpectationMP, MeasurementProcess, ProbabilityMP, VarianceMP
from pennylane.tape import QuantumScript as Tape
from pennylane.wires import Wires

from pennylane_lindblad.channels.operation.evolution import Evolution
from pennylane_lindblad.errors import warn_user
from pennylane_lindblad.plugin import feedback, loops, measurements, tapes, variances
from pennylane_lindblad.plugin import state as states
from pennylane_lindblad.superstate.tracing import host
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import Array, is_traced
from pennylane_lindblad.utils.interfaces import primal

AVERAGES = ExpectationMP, VarianceMP, ProbabilityMP
"""The measurements whose results are smooth in the state, with or without shots."""

_LARGEST_SEED = 2**31 - 1
"""A seed must fit in an integer of JAX, also without 64 bits."""

_OUTCOMES_AT_ONCE = 4
"""If exact measurements read more outcomes than this, the circuit is run for each of them."""


def warn_of_missed_noise(device: Any, transform: Any, *args: Any, **options: Any) -> Any:
    """Apply a transform to a device on which an evolution has no gates for noise to follow."""
    if transform in (qp.add_noise, qp.noise.insert):
        warn_user(
            f"On {device.name}, added noise reaches your own gates, but misses each evolution. Put "
            f"it into the model as jumps, or {device.noisy_route}.",
            UserWarning,
        )
    return device_api.apply_to_device(device, transform, *args, **options)


def _in_double(op: qp.operation.Operator) -> qp.operation.Operator:
    """JAX's plain arrays may be in single precision, and are slower than NumPy's."""
    if is_traced(op.data) or not any(isinstance(value, jax.Array) for value in op.data):
        return op
    return qp.ops.functions.bind_new_parameters(op, list(map(primal, op.data)))


def _numbers_of_key(key: jax.Array) -> np.ndarray:
    with jax.core.eval_context():
        return np.asarray(
            key if jnp.issubdtype(key.dtype, jnp.integer) else jax.random.key_data(key)
        )


class PauliDevice(qp.devices.Device, abc.ABC):
    """A simulator of mixed states, on the expectation values of all Pauli words."""

    most_wires: int
    defers_measurements = False
    rolls_loops = True

    def __init__(self, wires: Any = None, shots: Any = None, seed: Any = "global") -> None:
        self._check_wires(wires if isinstance(wires, int) else 0)
        super().__init__(wires=wires, shots=shots)
        self._check_wires(len(self.wires or ()))
        if isinstance(seed, str) and seed == "global":
            seed = np.random.randint(10**7)
        # A key of JAX that has a value seeds NumPy's generator. One that is traced cannot.
        self._traced_key = seed if is_traced(seed) else None
        self._num_sampled = 0
        if isinstance(seed, jax.Array):
            seed = None if is_traced(seed) else _numbers_of_key(seed)
        self._rng = np.random.default_rng(seed)

    def _check_wires(self, count: int) -> None:
        advice = "Use fewer, or give evolve ancillas and run it on another device."
        limits.check_limit(count, self.most_wires, f"{self.name} would have {{}} wires", advice)

    @abc.abstractmethod
    def _evolved(self, state: Array, op: Evolution, wires: Wires) -> Array:
        """The state after an evolution."""

    def _takes(self, op: qp.operation.Operator) -> bool:
        """Whether an operation stays as it is. The first may also prepare a state."""
        if isinstance(op, Evolution):
            return op.hyperparameters["ancillas"] is None
        if isinstance(op, qp.ops.Conditional):
            return self._takes(op.base)
        if type(op) is qp.ops.MidMeasure:
            return True
        if isinstance(op, qp.operation.Channel | qp.QubitDensityMatrix | qp.Snapshot):
            return True
        if isinstance(op, qp.operation.StatePrepBase):
            return False
        # A gate on more than three wires is decomposed if it can be.
        return op.has_matrix and (len(op.wires) <= 3 or not op.has_decomposition)

    def supports_derivatives(
        self, execution_config: ExecutionConfig | None = None, circuit: Tape | None = None
    ) -> bool:
        """By backpropagation, without shots."""
        method = execution_config.gradient_method if execution_config else "best"
        return method in ("best", "backprop") and not (circuit is not None and circuit.shots)

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: Tape | None = None
    ) -> ExecutionConfig:
        """Choose backpropagation where it is possible."""
        config = config or ExecutionConfig()
        tapes.check_postselection(circuit, config, self.name)
        if self._traced_key is not None:
            # A traced key cannot reach a call from the compiled program back to Python.
            config = dataclasses.replace(config, convert_to_numpy=False)
        is_shifted = config.gradient_method is qp.gradients.param_shift
        if is_shifted and circuit and any(map(variances.needs_matrix, circuit.measurements)):
            return dataclasses.replace(config, gradient_method=variances.param_shift)
        if config.gradient_method not in ("best", "backprop"):
            return config
        return dataclasses.replace(
            config, gradient_method="backprop", use_device_gradient=True, grad_on_execution=False
        )

    def preprocess_transforms(
        self, execution_config: ExecutionConfig | None = None
    ) -> qp.CompilePipeline:
        """Turn a circuit into gates, channels and evolutions, and check it."""
        pipeline = qp.CompilePipeline()
        pipeline.add_transform(tapes.unread_measurements_as_channels)
        if self.defers_measurements:
            pipeline.add_transform(qp.defer_measurements, allow_postselect=False)
        pipeline.add_transform(preprocess.decompose, stopping_condition=self._takes, name=self.name)
        pipeline.add_transform(preprocess.validate_device_wires, self.wires, name=self.name)
        pipeline.add_transform(
            preprocess.validate_measurements,
            analytic_measurements=default_qubit.accepted_analytic_measurement,
            sample_measurements=default_qubit.accepted_sample_measurement,
            name=self.name,
        )
        return pipeline

    def _wires_of(self, tape: Tape) -> Wires:
        """Those that are simulated, in the order that PennyLane's own devices give them."""
        if self.wires is not None:
            read = [*tape.measurements, *self._snapshots(tape.operations).values()]
            is_whole = any(not mp.wires and mp.obs is None for mp in read)
            return Wires([wire for wire in self.wires if is_whole or wire in tape.wires])
        # Not every measurement can map its wires.
        tape = Tape(tape.operations, [qp.probs(mp.wires or None) for mp in tape.measurements])
        numbers = dict(zip(tape.wires, tape.map_to_standard_wires().wires, strict=True))
        return Wires(sorted(numbers, key=numbers.__getitem__))

    def _snapshots(self, operations: Sequence[Any]) -> dict[int, MeasurementProcess]:
        """Under `qp.snapshots`, the measurement of each snapshot, by its place."""
        if not getattr(getattr(self, "_debugger", None), "active", False):
            return {}
        places = [k for k, op in enumerate(operations) if isinstance(op, qp.Snapshot)]
        return {k: operations[k].hyperparameters["measurement"] for k in places}

    def _take_snapshot(self, op: qp.Snapshot, state: Array, wires: Wires, before: Tape) -> None:
        shots, mp = op.hyperparameters["shots"], op.hyperparameters["measurement"]
        if mp.mv is not None:
            raise qp.exceptions.DeviceError("A snapshot cannot read the outcome of a measurement.")
        is_sampled = isinstance(mp, qp.measurements.SampleMeasurement)
        shots = (before.shots if shots == "workflow" else shots) if is_sampled else None
        result = self._read(state, before.copy(measurements=[mp], shots=shots), wires)
        taken = self._debugger.snapshots
        tag = len(taken) if op.tag is None else op.tag
        if tag in taken:
            result = [*taken[tag], result] if isinstance(taken[tag], list) else [taken[tag], result]
        taken[tag] = result

    def _applied(self, op: qp.operation.Operator, wires: Wires, state: Array) -> Array:
        if isinstance(op, Evolution):
            return self._evolved(state, op, wires)
        return states.after(state, _in_double(op), wires)

    def _after(self, state: Array, tape: Tape, wires: Wires) -> feedback.Branches:
        """The state after the tape's operations, apart for the outcomes that it measures."""
        last_read = feedback.last_readers(tape)
        snapshots = self._snapshots(tape.operations)
        branches = feedback.Branches(state)
        for k, op in enumerate(tape.operations):
            if isinstance(op, qp.ops.MidMeasure):
                branches.measure(op, wires.index(op.wires[0]))
            elif isinstance(op, qp.ops.Conditional):
                branches.apply(functools.partial(self._applied, op.base, wires), op.meas_val)
            elif k in snapshots:
                before = Tape(tape.operations[:k], shots=tape.shots)
                self._take_snapshot(op, branches.total(), wires, before)
            else:
                branches.apply(functools.partial(self._applied, op, wires))
            branches.keep({uid for uid, last in last_read.items() if last > k})
            if tapes.is_postselection(op):
                self._postselect(branches)
        return branches

    def _postselect(self, branches: feedback.Branches) -> Array:
        """Restore the trace after a projector, and return what it was."""
        total = branches.total()
        probability = total[(0,) * (total.ndim - 1)]
        # Below this, rounding would swamp the state.
        least = 1e-5 if "32" in str(probability.dtype) else 1e-11
        divisor = qp.math.where(probability > least, probability, probability + np.nan)
        branches.apply(lambda state: states.like(state, divisor) / divisor)
        return probability

    def _final_state(self, tape: Tape, wires: Wires) -> feedback.Branches:
        """Under `jit` and `vmap`, each loop of the circuit becomes one of JAX."""

        def one_round(state: Array, body: Tape) -> Array:
            return self._after(state, body, wires).total()

        state, done = states.initial(len(wires)), 0
        unknown = [
            k
            for k, op in enumerate(tape.operations)
            if any(primal(x) is None for x in filter(is_traced, op.data))
        ]
        has_loops = unknown and self.rolls_loops and not self._snapshots(tape.operations)
        for loop in loops.find_loops(tape) if has_loops else ():
            if loop.stop > unknown[0]:
                state = one_round(state, Tape(tape.operations[done : loop.first]))
                state, done = loops.scanned(one_round, state, tape.operations, loop), loop.stop
        return self._after(state, tape.copy(operations=tape.operations[done:]), wires)

    def _new_seeds(self, count: int, parameters: Sequence[Array]) -> Array:
        """A compiled program that has traced these `parameters` draws them anew at each run."""
        if self._traced_key is not None:
            self._num_sampled += 1
            key = jax.random.fold_in(self._traced_key, self._num_sampled)
            return jax.random.randint(key, (count,), 0, _LARGEST_SEED)

        def draw(_: Any = None) -> np.ndarray:
            return self._rng.integers(_LARGEST_SEED, size=count, endpoint=True)

        tracers = list(filter(is_traced, parameters))
        if not tracers:
            return draw()
        # As inputs, the tracers make `vmap` draw for each of its members.
        shape = host.shape_of(count, dtype=np.int32)
        return host.call_on_host(draw, shape, jax.lax.stop_gradient(tracers))

    def _measured(self, state: Array, tape: Tape, wires: Wires) -> Any:
        if tape.shots and self._traced_key is not None:
            self._num_sampled += 1
            key = jax.random.fold_in(self._traced_key, self._num_sampled)
            return measurements.sampled(state, tape, wires, prng_key=key)
        if tape.shots:
            return measurements.sampled(state, tape, wires, rng=self._rng)
        is_batched = tape.batch_size is not None
        results = tuple(
            measurements.exact(state, mp, wires, is_batched) for mp in tape.measurements
        )
        return results[0] if len(results) == 1 else results

    def _read(self, state: Array, tape: Tape, wires: Wires) -> Any:
        """A batch of operations may have left the state without one, if they did nothing."""
        if state.shape[-1] < (tape.batch_size or 1):
            state = state * states.like(np.ones(tape.batch_size), state)
        return self._measured(state, tape, wires)

    def _run(self, tape: Tape, config: ExecutionConfig) -> Any:
        outcomes = feedback.outcomes_read_by(tape.measurements)
        if len(outcomes) > _OUTCOMES_AT_ONCE and len(tape.measurements) > 1 and not tape.shots:
            wires = self._wires_of(tape)
            idle = [qp.Identity(wires), *tape.operations]
            return tuple(self._run(Tape(idle, [mp]), config) for mp in tape.measurements)
        wires = self._wires_of(tape)
        self._check_wires(len(wires))
        size = 8 * 4 ** len(wires) * (tape.batch_size or 1)
        limits.check_limit(size, limits.ARRAY_BYTES, "The batch takes {} bytes", "Split it.")
        branches = self._final_state(tape, wires)
        if outcomes:
            tape = tape.copy(
                measurements=[feedback.on_outcome_wires(mp, wires) for mp in tape.measurements]
            )
            read = [wire for wire in wires if any(wire in mp.wires for mp in tape.measurements)]
            state, wires = branches.with_outcomes(wires, read)
        else:
            state = branches.total()
        if config.gradient_method in ("backprop", None) and not tape.shots:
            library = qp.math.Interface(config.interface).get_like()
            # Without 64 bits, an array of JAX would round the result.
            is_double_jax = library == "jax" and jax.config.read("jax_enable_x64")
            if (library == "torch" or is_double_jax) and qp.math.get_interface(state) != library:
                state = qp.math.asarray(state, like=library)
        return self._read(state, tape, wires)

    def execute(self, circuits: Any, execution_config: ExecutionConfig | None = None) -> Any:
        """Run a batch of circuits."""
        config = execution_config or ExecutionConfig()
        with qp.QueuingManager.stop_recording():
            return tuple(self._run(tape, config) for tape in circuits)
