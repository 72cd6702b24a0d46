"""A user's Qiskit backend, with the session, the options and the transpiler settings they gave.

pennylane-qiskit submits a job for each circuit, measures every wire and refuses resets. So its
devices are used only for their settings, which it keeps in private attributes. Those are read in
this file alone.
"""

import dataclasses
import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import pennylane as qp

from pennylane_lindblad.errors import import_extra, private_attribute
from pennylane_lindblad.execution.backend import unwrapped

_IBM_SHOTS_PER_JOB = 10_000_000
"""The most shots, over all circuits, that IBM takes in one job."""


def is_backend(candidate: Any) -> bool:
    """Whether it is a Qiskit backend. If it is, Qiskit has been imported."""
    providers = sys.modules.get("qiskit.providers")
    return providers is not None and isinstance(candidate, providers.BackendV2)


def as_device(backend: Any) -> qp.devices.Device:
    """A PennyLane device with all qubits of a backend."""
    plugin = import_extra("pennylane_qiskit", "qiskit")
    if backend.num_qubits is None:  # Qiskit's basic simulator states no number.
        return qp.device("qiskit.basicsim", wires=24, backend=backend)
    return plugin.RemoteDevice(backend.num_qubits, backend)


@dataclasses.dataclass(frozen=True)
class Access:
    """How to reach a backend.

    Attributes:
        backend: Runs the circuits.
        target: The backend that they are compiled for, which is the same as a rule.
        width: The wires that the user declared.
        settings: The user's arguments for `qiskit.transpile`.
        transforms: Those that the user applied to the device.
        sampler: Makes a sampler, from the seed for a simulator and a tag for its job.
        options: The user's options for the sampler, or for `backend.run`.
    """

    backend: Any
    target: Any
    width: int
    settings: dict[str, Any]
    transforms: qp.CompilePipeline
    sampler: Callable[[int, str | None], Any]
    options: dict[str, Any]

    @property
    def is_simulator(self) -> bool:
        """Whether the jobs run within this process."""
        return _is_simulator(self.backend)

    @property
    def is_noiseless(self) -> bool:
        """Whether it is one of Qiskit's plain simulators, with no noise model in any option."""
        is_plain = type(self.backend).__name__ in ("AerSimulator", "BasicSimulator")
        has_model = getattr(self.backend.options, "noise_model", None) is not None
        may_add_model = bool({"noise_model", "simulator", "run_options"} & self.options.keys())
        return is_plain and not (has_model or may_add_model or self.transforms)

    @functools.cached_property
    def service(self) -> Any:
        """IBM's service, which finds jobs by their ids and tags. None if the backend has none."""
        service = getattr(self.backend, "service", None)
        service = service or getattr(self.sampler(1, None), "_service", None)
        return service if hasattr(service, "job") else None

    @property
    def max_shots(self) -> float:
        """The most shots for one circuit."""
        configuration = getattr(self.backend, "configuration", lambda: None)()
        return min(getattr(configuration, "max_shots", None) or math.inf, self._shots_per_job)

    @property
    def _shots_per_job(self) -> float:
        return _IBM_SHOTS_PER_JOB if _comes_from(self.backend, "qiskit_ibm_runtime") else math.inf

    def max_circuits(self, shots: int) -> float:
        """The most circuits in one job, if each has these shots."""
        most = self.backend.max_circuits or math.inf
        return most if math.isinf(self._shots_per_job) else min(most, self._shots_per_job // shots)


def _comes_from(backend: Any, *parts: str) -> bool:
    """Whether its class, or a base of that, is from a module with one of these in its name."""
    return any(part in kind.__module__ for kind in type(backend).__mro__ for part in parts)


def _is_simulator(backend: Any) -> bool:
    return _comes_from(backend, "fake_provider", "qiskit_aer", "basic_provider")


def _of_plugin(device: Any, name: str) -> Any:
    return private_attribute(device, name, "pennylane-qiskit")


def is_of_qiskit(device: qp.devices.Device) -> bool:
    """Whether it is a device of pennylane-qiskit, with no transform around it."""
    return _comes_from(getattr(device, "target_device", device), "pennylane_qiskit")


def access_of(device: qp.devices.Device) -> Access | None:
    """None for a device that is not Qiskit's."""
    # `qiskit.aer` and `qiskit.basicsim` are legacy devices.
    plain, inner = unwrapped(device)
    if not _comes_from(inner, "pennylane_qiskit"):
        return None
    backend = inner.backend
    if not is_backend(backend):
        return None
    is_remote = inner is plain
    all_steps, _ = device.preprocess()
    own_steps, _ = plain.preprocess()
    return Access(
        backend=backend,
        target=inner.compile_backend or backend,
        width=len(device.wires),
        settings=_of_plugin(inner, "_transpile_args") if is_remote else inner.transpile_args,
        transforms=all_steps[len(own_steps) :],
        sampler=functools.partial(_runtime_sampler if is_remote else _local_sampler, inner),
        options=_of_plugin(inner, "_kwargs") if is_remote else inner.run_args,
    )


def _runtime_sampler(device: Any, seed: int, tag: str | None) -> Any:
    """For `qiskit.remote`, whose options are those of IBM's sampler."""
    runtime = import_extra("qiskit_ibm_runtime", "qiskit")
    sampler = runtime.SamplerV2(mode=device.session or device.backend)
    given = _of_plugin(device, "_kwargs")
    options = {name: value for name, value in given.items() if name != "default_shots"}
    sampler.options.update(**options)
    if _is_simulator(device.backend):
        sampler.options.simulator.seed_simulator = seed
    if tag:
        environment = sampler.options.environment
        environment.job_tags = [*(environment.job_tags or ()), tag]
    return sampler


def _local_sampler(device: Any, seed: int, tag: str | None) -> Any:
    """For `qiskit.aer` and `qiskit.basicsim`, whose options are those of `backend.run`."""
    taken = {"memory", "shots", "seed_simulator", *device.transpile_args}
    options = {name: value for name, value in device.run_args.items() if name not in taken}
    return import_extra("qiskit.primitives", "qiskit").BackendSamplerV2(
        backend=device.backend, options={"seed_simulator": seed, "run_options": options}
    )
