"""`lindblad.mixed`, which simulates an evolution's Trotter steps."""

import copy
import functools
from typing import Any

import pennylane as qp
from pennylane.devices import device_api, modifiers
from pennylane.wires import Wires

from pennylane_lindblad.channels.operation.batch import Batch
from pennylane_lindblad.channels.operation.evolution import Evolution
from pennylane_lindblad.plugin import state as states
from pennylane_lindblad.plugin import steps
from pennylane_lindblad.plugin.device import PauliDevice
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import Array
from pennylane_lindblad.utils.interfaces import call_on_state


@modifiers.simulator_tracking
@modifiers.single_tape_support
class MixedDevice(PauliDevice):
    """A simulator of mixed states that gives the numbers of `default.mixed`, in less time.

    Args:
        wires: Their number or their labels, up to 12. By default those of each circuit.
        shots: As for any PennyLane device.
        seed: Makes the samples repeatable.
    """

    name = "lindblad.mixed"
    most_wires = limits.MIXED_WIRES
    _debugger = None
    _decomposes = False

    def _takes(self, op: qp.operation.Operator) -> bool:
        return super()._takes(op) and not (self._decomposes and isinstance(op, Evolution))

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


def _with_transform(device: MixedDevice, *args: Any, **options: Any) -> qp.devices.Device:
    """A transform of the device, such as added noise, must see the gates of each evolution."""
    device = copy.copy(device)
    device._decomposes = True
    return device_api.apply_to_device(device, *args, **options)


qp.transforms.core.Transform.generic_register(MixedDevice)(_with_transform)
