"""What any PennyLane device can do, and running tapes on a copy of it with repeatable randomness.

PennyLane has no public way to seed a device again, or to reach one that it has wrapped. The private
attributes that serve for that are read in this file alone.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qp
from pennylane.tape import QuantumScript as Tape

from pennylane_lindblad.circuits import resets
from pennylane_lindblad.circuits.synthesis.builder import Gate, cost
from pennylane_lindblad.errors import private_attribute
from pennylane_lindblad.execution.outcome import Usage, regrouped

Seed = tuple[int, int]
"""The run's entropy, and the number of circuits that came before."""


def is_ideal(device: qp.devices.Device) -> bool:
    """Whether this is a state-vector simulator with no transform or subclass around it."""
    return _is_among(device, "DefaultQubit", "LightningQubit", "LightningKokkos", "LightningGPU")


def is_plain_mixed(device: qp.devices.Device) -> bool:
    """Whether it simulates density matrices, with no transform or subclass around it."""
    return _is_among(device, "DefaultMixed", "MixedDevice", "TensorDevice", "VariationalDevice")


def truncates(device: qp.devices.Device) -> bool:
    """Whether it is `lindblad.tensor`, whose `error` is a bias of its values."""
    return _is_among(device, "TensorDevice")


def _is_among(device: qp.devices.Device, *classes: str) -> bool:
    return type(device).__name__ in classes and type(device).__module__.startswith("pennylane")


def is_noiseless(device: qp.devices.Device) -> bool:
    """Whether it is ideal, or a simulator of density matrices to which no noise was added."""
    return (is_plain_mixed(device) and not getattr(device, "readout_err", None)) or is_ideal(device)


def unwrapped(device: qp.devices.Device) -> tuple[qp.devices.Device, Any]:
    """The device without the transforms around it, and the legacy device inside that, if any."""
    while type(device).__name__ == "TransformedDevice":
        device = private_attribute(device, "_original_device", "PennyLane")
    is_legacy = isinstance(device, qp.devices.LegacyDeviceFacade)
    return device, device.target_device if is_legacy else device


def generator_of(device: qp.devices.Device) -> np.random.Generator | None:
    """The random numbers of a simulator, if they can be reached."""
    if is_ideal(device) or is_plain_mixed(device):
        return private_attribute(device, "_rng", "PennyLane")
    return vars(device).get("_rng")


def with_spare_wire(device: qp.devices.Device, used: int) -> qp.devices.Device:
    """A simulator of density matrices that has only the `used` wires, with one more."""
    if not is_plain_mixed(device) or len(device.wires or ()) != used:
        return device
    wider = copy.copy(device)
    own_wires = private_attribute(device, "_wires", "PennyLane")
    wider._wires = own_wires + qp.wires.Wires([("spare", used)])
    return wider


def detached(device: qp.devices.Device) -> qp.devices.Device:
    """A shallow copy of a simulator, with its own random numbers and state. Hardware is kept."""
    attributes = vars(device)
    if generator_of(device) is None:
        return device
    duplicate = copy.copy(device)
    duplicate._rng = np.random.default_rng(0)
    if "_prng_key" in attributes:
        duplicate._prng_key = None
    if "_statevector" in attributes:
        duplicate._statevector = None
    # A device with a transform around it, such as added noise, holds the one that it wraps.
    if "_original_device" in attributes:
        duplicate._original_device = detached(attributes["_original_device"])
    return duplicate


class _SeededBatch(tuple):
    """Reseeds the device as it takes each tape, so one batch equals the same tapes in chunks."""

    device: qp.devices.Device
    seeds: list[tuple[int, ...]]

    def __iter__(self) -> Iterator[Tape]:
        for seed, tape in zip(self.seeds, super().__iter__(), strict=True):
            generator = generator_of(self.device)
            if generator:
                generator.bit_generator.state = np.random.PCG64(np.random.SeedSequence(seed)).state
            yield tape


def _must_defer(device: qp.devices.Device, tapes: Sequence[Tape], most_resets: int) -> bool:
    """Without shots, lightning's branches fail at a reset whose outcome is certain.

    So there each reset takes a new wire instead, if the device and the memory allow it.
    """
    if not device.name.startswith("lightning.") or device.wires is not None or tapes[0].shots:
        return False
    return most_resets + max(len(tape.wires) for tape in tapes) <= 22


def preprocess(
    device: qp.devices.Device, tapes: Sequence[Tape], native: bool
) -> tuple[list[tuple[Sequence[Tape], Any]], Any]:
    """For each tape, the device's tapes and their post-processing. Then its execution config."""
    config = None
    if not native and not device.name.startswith(("default.mixed", "lindblad.")):
        most_resets = max((sum(map(resets.is_reset, tape.operations)) for tape in tapes), default=0)
        is_ket = device.name.startswith(("default.qubit", "lightning."))
        if most_resets and is_ket and not _must_defer(device, tapes, most_resets):
            # Deferring would take a wire for each reset, and "one-shot" a run for each shot.
            branches = qp.devices.MCMConfig(mcm_method="tree-traversal")
            config = qp.devices.ExecutionConfig(mcm_config=branches)
        tapes = [resets.as_measurements(tape) for tape in tapes]
    program, config = device.preprocess() if config is None else device.preprocess(config)
    if native:
        return [((tape,), tuple) for tape in tapes], config
    return [program((tape,)) for tape in tapes], config


def execute(
    device: qp.devices.Device, tapes: Sequence[Tape], seed: Seed, native: bool
) -> list[Any]:
    """Run tapes as one batch. `native` ones need none of the device's preprocessing."""
    sampled = any(tape.shots for tape in tapes)
    # Lightning keeps its state in the device, which the user may be running in another thread.
    if sampled or is_ideal(device):
        device = detached(device)
    parts, config = preprocess(device, tapes, native)
    batch: tuple[Tape, ...] = tuple(tape for part, _ in parts for tape in part)
    if sampled:
        entropy, first_number = seed
        batch = _SeededBatch(batch)
        batch.device = device
        batch.seeds = [
            (entropy, number, k)
            for number, (part, _) in enumerate(parts, first_number)
            for k in range(len(part))
        ]
    replies = device.execute(batch, config)
    if len(replies or ()) != len(batch) or any(map(_is_empty, replies)):
        raise RuntimeError(
            f"device {device.name!r} returned no values for a batch of {len(batch)} circuits. Its "
            "service has the job's id. The same call sends them again."
        )
    by_tape = regrouped(replies, (part for part, _ in parts))
    return [
        postprocess(tape_results)[0]
        for (_, postprocess), tape_results in zip(parts, by_tape, strict=True)
    ]


def _is_empty(reply: Any) -> bool:
    return reply is None or (isinstance(reply, list | tuple) and not reply)


def cost_of(tape: Tape) -> tuple[int, int]:
    """A tape's CNOTs and its depth. Barriers do not count."""
    return cost(Gate(op.name, op.wires.labels) for op in tape.operations if op.name != "Barrier")


def track(device: qp.devices.Device, usage: Usage) -> None:
    """Tell the device's tracker of a batch that was run without calling the device itself."""
    if device.tracker.active:
        shots = {"shots": usage.shots} if usage.shots else {}
        device.tracker.update(batches=usage.jobs, executions=usage.circuits, **shots)
        device.tracker.record()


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
    parts, _ = preprocess(device, tapes, native=False)
    return [tape for part, _ in parts for tape in part]


def can_reset(device: qp.devices.Device, shots: int | None) -> bool:
    """Whether it reuses a wire. Most plugins defer a reset, for a new wire and two CNOTs."""
    if device.name.startswith("lightning."):
        # It can, though `preprocess` defers the resets of a circuit as small as the probe.
        return True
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
    is_folded = any(cost_of(tape)[0] > 1 for tape in probes)
    has_barriers = any(op.name == "Barrier" for tape in sent for op in tape.operations)
    if is_folded and may_compile(device) and not has_barriers:
        raise ValueError(
            f"device {device.name!r} drops barriers, so its compiler may cancel the gates that the "
            'mitigation repeats, and the extrapolation would mean nothing. Use "readout" alone, '
            "or the device's own mitigation."
        )
