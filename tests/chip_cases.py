"""Qiskit's fake chips, a spy on their jobs, and simulators that misread."""

import copy
import functools

import pennylane as qp
import qiskit_ibm_runtime
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from pennylane_lindblad.devices.chips import jobs


class SmallJobs(FakeManilaV2):
    """Takes four circuits in a job."""

    max_circuits = 4


class FewShots(FakeManilaV2):
    """Takes 300 shots for a circuit."""

    def configuration(self):
        configuration = copy.copy(super().configuration())
        configuration.max_shots = 300
        return configuration


@functools.cache
def manila(kind=FakeManilaV2):
    return kind()


class Spy:
    """Records what reaches `SamplerV2.run`. `fails(k)` says whether the k-th call raises."""

    def __init__(self, monkeypatch):
        self.forget()
        run = qiskit_ibm_runtime.SamplerV2.run

        def counted(sampler, circuits, *, shots):
            self.calls += 1
            if self.fails(self.calls - 1):
                raise ConnectionError("the queue closed")
            self.samplers.append(sampler)
            self.jobs.append(circuits)
            self.shots += shots * len(circuits)
            return run(sampler, circuits, shots=shots)

        monkeypatch.setattr(qiskit_ibm_runtime.SamplerV2, "run", counted)
        monkeypatch.setattr(jobs, "PAUSES", (0, 0))

    def forget(self, fails=lambda k: False):
        self.calls, self.jobs, self.samplers, self.shots, self.fails = 0, [], [], 0, fails

    @property
    def usage(self):
        return sum(map(len, self.jobs)), self.shots, len(self.jobs)


def usage(counts):
    return counts.circuits, counts.shots, counts.jobs


def misreading(up=0.03, down=0.12):
    """A simulator that reads a 0 as 1 with the chance `up`, and a 1 as 0 with `down`."""

    def noise(op, **_):
        for wire in op.wires:
            qp.GeneralizedAmplitudeDamping(up + down, up / (up + down), wire)

    read = qp.noise.meas_eq(qp.probs) | qp.noise.meas_eq(qp.sample)
    return qp.add_noise(qp.device("default.mixed"), qp.NoiseModel({}, {read: noise}))
