"""`lindblad.mixed`, which simulates an evolution's Trotter steps."""

import functools

import pennylane as qp
from pennylane.devices import modifiers
from pennylane.wires import Wires

from pennylane_lindblad.channels.operation.batch import Batch
from pennylane_lindblad.channels.operation.evolution import Evolution
from pennylane_lindblad.plugin import state as states
from pennylane_lindblad.plugin import steps
from pennylane_lindblad.plugin.dense import DenseDevice
from pennylane_lindblad.plugin.device import with_decomposed_evolutions
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import Array
from pennylane_lindblad.utils.interfaces import call_on_state


@modifiers.simulator_tracking
@modifiers.single_tape_support
class MixedDevice(DenseDevice):
    """A simulator of mixed states that gives the numbers of `default.mixed`, in less time.

    Args:
        wires: Their number or their labels, up to 12. By default those of each circuit.
        shots: As for any PennyLane device.
        seed: Makes the samples repeatable.
    """

    name = "lindblad.mixed"
    most_wires = limits.MIXED_WIRES
    _debugger = None

    def _evolved(self, state: Array, op: Evolution, wires: Wires) -> Array:
        schedule = op.schedule
        function = functools.partial(steps.evolved, schedule, tuple(wires.indices(op.wires)))
        if isinstance(schedule, Batch) and not schedule.stored.is_curve:
            function = functools.partial(states.for_each_entry, function, schedule)
        elif isinstance(schedule, Batch) and state.shape[-1] > 1:
            return self._evolved_one_by_one(state, op, wires)
        return call_on_state(function, state, op.data)

    def _evolved_one_by_one(self, state: Array, op: Evolution, wires: Wires) -> Array:
        """Each entry of the state's batch evolves to its own time of a curve."""
        tapes, _ = qp.transforms.broadcast_expand(qp.tape.QuantumScript([op]))
        entries = [
            self._evolved(state[..., k : k + 1], own[0], wires) for k, own in enumerate(tapes)
        ]
        return qp.math.concatenate(entries, axis=-1)


qp.transforms.core.Transform.generic_register(MixedDevice)(with_decomposed_evolutions)
