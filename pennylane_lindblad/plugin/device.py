"""What the two devices share: all but what they do with an `Evolution`."""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp
from pennylane.devices import ExecutionConfig, default_qubit, preprocess
from pennylane.tape import QuantumScript as Tape
from pennylane.wires import Wires

from pennylane_lindblad.channels.operation.evolution import Evolution
from pennylane_lindblad.plugin import measurements
from pennylane_lindblad.plugin import state as states
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import Array, is_traced
from pennylane_lindblad.utils.interfaces import primal


@qp.transform
def _unread_measurements_as_channels(tape: Tape) -> tuple[list[Tape], Any]:
    """A reset whose outcome nothing uses then needs no wire of its own."""
    values = [op.meas_val for op in tape.operations if isinstance(op, qp.ops.Conditional)]
    for mp in tape.measurements:
        if mp.mv is not None:
            values += mp.mv if isinstance(mp.mv, list) else [mp.mv]
    read = {op.meas_uid for value in values for op in value.measurements}

    def replaced(op: qp.operation.Operator) -> qp.operation.Operator:
        is_unread = isinstance(op, qp.ops.MidMeasure) and op.meas_uid not in read
        if not is_unread or op.postselect is not None:
            return op
        return qp.ResetError(1.0, 0.0, op.wires) if op.reset else qp.PhaseFlip(0.5, op.wires)

    if any(isinstance(op, qp.ops.MidMeasure) for op in tape.operations):
        tape = tape.copy(operations=list(map(replaced, tape.operations)))
    return [tape], preprocess.null_postprocessing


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
        if self._traced_key is not None:
            # A traced key cannot reach a call from the compiled program back to Python.
            config = dataclasses.replace(config, convert_to_numpy=False)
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
        pipeline.add_transform(_unread_measurements_as_channels)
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
            is_whole = any(not mp.wires and mp.obs is None for mp in tape.measurements)
            return Wires([wire for wire in self.wires if is_whole or wire in tape.wires])
        # Not every measurement can map its wires.
        tape = Tape(tape.operations, [qp.probs(mp.wires or None) for mp in tape.measurements])
        numbers = dict(zip(tape.wires, tape.map_to_standard_wires().wires, strict=True))
        return Wires(sorted(numbers, key=numbers.__getitem__))

    def _after(self, state: Array, operations: Any, wires: Wires) -> Array:
        for op in operations:
            if isinstance(op, Evolution):
                state = self._evolved(state, op, wires)
            else:
                state = states.after(state, _in_double(op), wires)
            if isinstance(op, qp.Projector):
                state = self._postselected(state)
        return state

    def _postselected(self, state: Array) -> Array:
        """The state after a projector, with its trace restored."""
        return state / state[(0,) * (state.ndim - 1)]

    def _final_state(self, tape: Tape, wires: Wires) -> Array:
        return self._after(states.initial(len(wires)), tape.operations, wires)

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

    def _run(self, tape: Tape, config: ExecutionConfig) -> Any:
        wires = self._wires_of(tape)
        self._check_wires(len(wires))
        size = 8 * 4 ** len(wires) * (tape.batch_size or 1)
        limits.check_limit(size, limits.ARRAY_BYTES, "The batch takes {} bytes", "Split it.")
        state = self._final_state(tape, wires)
        if config.gradient_method in ("backprop", None) and not tape.shots:
            library = qp.math.Interface(config.interface).get_like()
            # Without 64 bits, an array of JAX would round the result.
            is_double_jax = library == "jax" and jax.config.read("jax_enable_x64")
            if (library == "torch" or is_double_jax) and qp.math.get_interface(state) != library:
                state = qp.math.asarray(state, like=library)
        return self._measured(state, tape, wires)

    def execute(self, circuits: Any, execution_config: ExecutionConfig | None = None) -> Any:
        """Run a batch of circuits."""
        config = execution_config or ExecutionConfig()
        with qp.QueuingManager.stop_recording():
            return tuple(self._run(tape, config) for tape in circuits)
