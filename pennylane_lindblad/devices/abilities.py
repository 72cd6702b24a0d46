"""What any PennyLane device can do. Small tapes go through its preprocessing, and none is run."""

from collections.abc import Sequence

import pennylane as qp
from pennylane.tape import QuantumScript as Tape

from pennylane_lindblad.devices import backend, resets

_OWN = "default.", "lightning.", "lindblad.", "reference."
"""The prefixes of the names of PennyLane's simulators, and of ours."""


def takes_empty_circuits(device: qp.devices.Device) -> bool:
    """Whether it is known to run a circuit with no gates."""
    return device.name.startswith(_OWN)


def may_compile(device: qp.devices.Device) -> bool:
    """Whether it may rewrite a circuit, and so cancel a gate against its inverse."""
    others = "braket.local.", "cirq.simulator", "cirq.mixedsimulator", "qulacs."
    return not device.name.startswith(_OWN + others)


def as_sent(device: qp.devices.Device, tapes: Sequence[Tape]) -> list[Tape]:
    """The tapes that the device would make of these."""
    parts, _ = backend.preprocess(device, tapes, native=False)
    return [tape for part, _ in parts for tape in part]


def can_reset(device: qp.devices.Device, shots: int | None) -> bool:
    """Whether it reuses a wire. Most plugins defer a reset, for a new wire and two CNOTs."""
    wire = device.wires[0] if device.wires else 0
    with qp.QueuingManager.stop_recording():
        gates = [qp.RY(1.0, wire), resets.reset(wire), qp.RY(1.0, wire)]
        probe = Tape(gates, [qp.probs(wires=[wire])], shots)
    try:
        sent = as_sent(device, [probe])
    except (qp.exceptions.DeviceError, qp.exceptions.WireError, ValueError):
        return False
    return all(len(tape.wires) == 1 for tape in sent)


def check_shots(device: qp.devices.Device, shots: int | None) -> None:
    """Refuse to go without shots on a device that is known to need them."""
    program, _ = device.preprocess()
    steps = {getattr(step.tape_transform, "__name__", "") for step in program}
    if shots is None and steps & {"analytic_warning", "no_analytic"}:
        raise ValueError(f"device {device.name!r} has no analytic mode; give shots=...")


def check_probes(device: qp.devices.Device, probes: Sequence[Tape]) -> None:
    """Refuse a device that cannot run what a mitigation has made of a tape with one CNOT."""
    try:
        sent = as_sent(device, probes)
    except qp.exceptions.DeviceError as error:
        mode = "with shots" if probes[0].shots else "without shots"
        raise ValueError(
            f"device {device.name!r} cannot run CNOTs and rotations, and measure probabilities "
            f"{mode}: {error}"
        ) from error
    is_folded = any(backend.cost_of(tape)[0] > 1 for tape in probes)
    has_barriers = any(op.name == "Barrier" for tape in sent for op in tape.operations)
    if is_folded and may_compile(device) and not has_barriers:
        raise ValueError(
            f"device {device.name!r} drops barriers, so its compiler may cancel the gates that the "
            'mitigation repeats, and the extrapolation would mean nothing. Use "readout" alone, '
            "or the device's own mitigation."
        )
