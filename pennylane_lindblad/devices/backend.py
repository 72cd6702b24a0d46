"""Running tapes on a copy of a device, with randomness that depends only on each tape's number."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qp
from pennylane.tape import QuantumScript as Tape

Seed = tuple[int, int]
"""The run's entropy, and the number of circuits that came before."""


def is_ideal(device: qp.devices.Device) -> bool:
    """Whether this is a state-vector simulator with no transform or subclass around it."""
    names = ("DefaultQubit", "LightningQubit", "LightningKokkos", "LightningGPU")
    return type(device).__name__ in names and type(device).__module__.startswith("pennylane")


def detached(device: qp.devices.Device) -> qp.devices.Device:
    """A shallow copy of a simulator, with its own random numbers and state. Hardware is kept."""
    if "_rng" in vars(device):
        twin = copy.copy(device)
        own = {"_rng": np.random.default_rng(0), "_prng_key": None, "_statevector": None}
        vars(twin).update({name: value for name, value in own.items() if name in vars(device)})
        if "_original_device" in vars(device):
            twin._original_device = detached(device._original_device)
        return twin
    return copy.copy(device) if _is_local_qiskit(device) else device


def _is_local_qiskit(device: qp.devices.Device) -> bool:
    backend = vars(device).get("_backend")
    module = type(backend).__module__
    return "_transpile_args" in vars(device) and ("fake" in module or "qiskit_aer" in module)


class _QiskitBarrier(qp.Barrier):
    """pennylane-qiskit 0.45 builds a gate from its parameters, and a barrier needs its width."""

    @property
    def name(self) -> str:
        return "Barrier"

    @property
    def parameters(self) -> list[int]:
        return [len(self.wires)]


def _for_qiskit(tape: Tape) -> Tape:
    gates = [_QiskitBarrier(op.wires) if op.name == "Barrier" else op for op in tape.operations]
    return tape.copy(operations=gates)


class _SeededBatch(tuple):
    """Reseeds the device as it takes each tape, so one batch equals the same tapes in chunks."""

    device: qp.devices.Device
    seeds: list[tuple[int, ...]]

    def __iter__(self) -> Iterator[Tape]:
        for seed, tape in zip(self.seeds, super().__iter__(), strict=True):
            _reseed(self.device, np.random.SeedSequence(seed))
            yield tape


def _reseed(device: qp.devices.Device, seed: np.random.SeedSequence) -> None:
    if "_rng" in vars(device):
        device._rng.bit_generator.state = np.random.PCG64(seed).state
    elif _is_local_qiskit(device):
        number = int(seed.generate_state(1)[0] >> 1)
        device._kwargs = device._kwargs | {"simulator": {"seed_simulator": number}}
        device._transpile_args = {"seed_transpiler": 0} | device._transpile_args


def execute(
    device: qp.devices.Device, tapes: Sequence[Tape], seed: Seed, native: bool
) -> list[Any]:
    """Run tapes as one batch. `native` ones need none of the device's preprocessing."""
    sampled = any(tape.shots for tape in tapes)
    if sampled:
        device = detached(device)
    program, config = device.preprocess()
    parts = [((tape,), _only) if native else program((tape,)) for tape in tapes]
    batch: tuple[Tape, ...] = tuple(tape for part, _ in parts for tape in part)
    if "_transpile_args" in vars(device):
        batch = tuple(map(_for_qiskit, batch))
    if sampled:
        batch = _SeededBatch(batch)
        batch.device = device
        batch.seeds = [
            (seed[0], number, k)
            for number, (part, _) in enumerate(parts, seed[1])
            for k in range(len(part))
        ]
    results = iter(device.execute(batch, config))
    return [combine(tuple(next(results) for _ in part))[0] for part, combine in parts]


def _only(results: Sequence[Any]) -> Sequence[Any]:
    return results
