"""What a device or a backend is asked, and that what is sent keeps within its limits."""

import copy
import functools

import numpy as np
import pennylane as qp
import pytest
import qutip
from qiskit.circuit import Gate, Instruction
from qiskit.transpiler import InstructionProperties
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend

import pennylane_lindblad as qlb
from pennylane_lindblad.execution.chips import access, submission
from tests import channel_cases
from tests.chip_cases import Cloud, CloudJob, Manila, SmallJobs, Spy, manila

pytestmark = pytest.mark.filterwarnings("ignore:The measured values may miss")

CASE = channel_cases.chain(2)
TIMES = [0, 1]


@functools.cache
def fitted():
    return CASE.compress(times=TIMES, tol=0.05)


def exact_z():
    return np.einsum("ij,tji->t", qp.matrix(qp.Z(0), range(2)), CASE.exact(TIMES)).real


@pytest.mark.parametrize(
    "unused",
    [Instruction("reset_2", 1, 0, []), Instruction("measure_2", 1, 1, []), Gate("xslow", 1, [])],
)
def test_an_instruction_that_we_do_not_use_changes_nothing(unused):
    backend = manila()
    table = {(q,): InstructionProperties(1.7e-6, 0.3 / (1 + q)) for q in range(5)}
    backend.target.add_instruction(unused, table)
    plain, newer = (CASE.compress(times=TIMES, tol=0.1, noise=own) for own in (manila(), backend))
    assert newer._places == plain._places and newer.to_openqasm(-1) == plain.to_openqasm(-1)


def test_fractional_gates_are_not_sent(monkeypatch):
    spy = Spy(monkeypatch)
    backend = FakeFractionalBackend()
    short = CASE.compress(times=TIMES, tol=0.1, noise=backend)
    found = short.measure(qp.Z(0), device=backend, shots=4000, seed=0)
    np.testing.assert_allclose(found.expect[0], exact_z(), atol=0.15)
    assert not {"rzz", "rx"} & {name for circuit in spy.jobs[0] for name in circuit.count_ops()}


class NoStatedLimit(Manila):
    def configuration(self):
        configuration = copy.copy(super().configuration())
        configuration.max_shots = None
        return configuration


@pytest.mark.parametrize("mitigation", [None, "readout"])
def test_shots_past_the_limit_of_a_job_take_several_jobs(mitigation, monkeypatch):
    monkeypatch.setattr(access, "_IBM_SHOTS_PER_JOB", 5000)
    cloud = Cloud(monkeypatch)
    cloud.backend = NoStatedLimit()
    execution = qlb.Execution(mitigation=mitigation)
    found = fitted().measure(qp.Z(0), device=cloud.backend, shots=6000, execution=execution, seed=0)
    assert all(job.circuits * job.shots <= 5000 for job in cloud.accepted.values())
    assert (found.resources.circuits, found.resources.shots, found.resources.jobs) == cloud.usage
    assert found.stderr[0, -1] == pytest.approx(6000**-0.5, rel=0.3)
    np.testing.assert_allclose(found.expect[0], exact_z(), atol=0.15)


def test_twelve_million_shots_are_planned_within_ibms_limit():
    model = qlb.Lindbladian(qp.X(0))
    options = {"device": NoStatedLimit(), "method": qlb.TDVA(dt=0.1), "tol": 0.5}
    counts = qlb.forecast(model, "0", [0, 0.1], shots=12_000_000, **options)
    assert counts.shots == 6_000_000 * counts.circuits and counts.jobs == counts.circuits


def test_a_backend_whose_jobs_cannot_hold_a_calibration_is_refused():
    backend = type("Tiny", (SmallJobs,), {"max_circuits": 2})()
    with pytest.raises(ValueError, match="cannot hold one and the calibration"):
        fitted().measure(
            qp.Z(0), device=backend, shots=10, execution=qlb.Execution("grouped", "readout")
        )


@pytest.mark.parametrize("reply", [None, [], [None, None], KeyError("pubs")], ids=repr)
def test_an_unreadable_result_names_its_job_and_the_next_call_goes_on(reply, monkeypatch):
    cloud = Cloud(monkeypatch)
    result = CloudJob.result

    def spoiled(job):
        if job.name == "job-0" and isinstance(reply, Exception):
            raise reply
        return reply if job.name == "job-0" else result(job)

    monkeypatch.setattr(CloudJob, "result", spoiled)
    options = {"device": cloud.backend, "shots": 2000, "seed": 0}
    with pytest.raises(RuntimeError, match="job job-0 is empty or unreadable"):
        fitted().measure(qp.Z(0), **options)
    found = fitted().measure(qp.Z(0), **options)
    assert found.job_ids == ("job-0", "job-1") and not submission._PENDING
    np.testing.assert_allclose(found.expect[0], exact_z(), atol=0.15)


@pytest.mark.parametrize("wires", [None, list("abcdefgh")])
def test_a_device_that_defers_resets_gets_fresh_ancillas(wires):
    device = qp.device("reference.qubit", wires=wires)
    found = fitted().measure(qp.Z(0), device=device, shots=None)
    np.testing.assert_allclose(found.expect[0], exact_z(), atol=0.05)
    assert found.resources.wires == 2 + fitted().resources.resets
    assert found.resources.cnots == fitted().cnots[-1]
    with pytest.raises(ValueError, match=f"needs {found.resources.wires} wires, and it has 2"):
        fitted().measure(qp.Z(0), device=qp.device("reference.qubit", wires=2), shots=None)


def test_a_missing_private_attribute_names_its_package():
    remote = qp.device("qiskit.remote", wires=5, backend=manila())
    del remote._kwargs
    with pytest.raises(RuntimeError, match="version of pennylane-qiskit has no .*_kwargs"):
        fitted().measure(qp.Z(0), device=remote, shots=10, seed=0)

    class Changed(qutip.QobjEvo):
        def __getattribute__(self, name):
            if name == "_solver_only_feedback":
                raise AttributeError(name)
            return super().__getattribute__(name)

    Changed.__module__ = qutip.QobjEvo.__module__
    with pytest.raises(RuntimeError, match="version of QuTiP"):
        qlb.Lindbladian(Changed([[qutip.sigmax(), np.sin]]))
