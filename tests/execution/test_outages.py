"""A job is paid for once, whatever happens to the connection or the process."""

import functools
import pathlib
import shutil
import sys

import numpy as np
import pennylane as qp
import pytest
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.exceptions import (
    IBMInputValueError,
    IBMRuntimeError,
    RuntimeInvalidStateError,
    RuntimeJobFailureError,
    RuntimeJobMaxTimeoutError,
)

import pennylane_lindblad as qlb
from pennylane_lindblad.execution.chips import old_journals, submission
from tests import channel_cases
from tests.chip_cases import Cloud, SmallJobs, Spy, manila, usage
from tests.reference import ising

pytestmark = pytest.mark.filterwarnings("ignore:The measured values may miss")

DATA = pathlib.Path(__file__).parents[1] / "data"
OBSERVABLES = [qp.Z(0), qp.X(0)]
"""At three times they take six circuits, which are two jobs of `SmallJobs`."""


@functools.cache
def fitted():
    return channel_cases.chain(2).compress(times=[0, 0.5, 1], tol=0.05)


@pytest.fixture
def cloud(monkeypatch):
    yield Cloud(monkeypatch)
    submission._PENDING.clear()
    fitted()._unfinished.clear()


def measure(cloud, short=None, observables=OBSERVABLES, **options):
    options = {"device": cloud.backend, "shots": 200, "seed": 0} | options
    return (short or fitted()).measure(observables, **options)


@functools.cache
def unbroken():
    return fitted().measure(OBSERVABLES, device=manila(SmallJobs), shots=200, seed=0).expect


def restarted(tmp_path):
    """The result as a new process would have it, which knows of no job."""
    submission._PENDING.clear()
    fitted().save(tmp_path / "short.npz")
    return qlb.load(tmp_path / "short.npz")


def assert_paid_once(found, cloud):
    assert usage(found.resources) == cloud.usage == (6, 1200, 2)
    assert found.job_ids == tuple(cloud.accepted)
    np.testing.assert_array_equal(found.expect, unbroken())


def ibm_outage():
    """IBM's client hides the cause of a lost connection."""
    try:
        try:
            raise RequestsApiError("Max retries exceeded")
        except RequestsApiError:
            raise IBMRuntimeError("Failed to run program") from None
    except IBMRuntimeError as error:
        return error


@pytest.mark.parametrize("error", [ConnectionError(), ibm_outage()], ids=["plain", "IBM"])
@pytest.mark.parametrize("stage", ["request", "reply", "queue", "fetch"])
def test_a_short_outage_is_waited_out(stage, error, cloud):
    cloud.break_at(stage, error, calls=4)
    assert_paid_once(measure(cloud), cloud)
    assert not cloud.failing


@pytest.mark.parametrize("error", [ConnectionError(), KeyboardInterrupt()], ids=repr)
@pytest.mark.parametrize("stage", ["request", "reply", "queue", "fetch"])
@pytest.mark.parametrize("restarts", [False, True])
def test_the_same_call_fetches_what_was_sent(restarts, stage, error, cloud, tmp_path):
    checkpoint = tmp_path / "jobs.npz" if restarts else None
    error = type(error)()
    cloud.break_at(stage, error, calls=1000)
    with pytest.raises(type(error)) as caught:
        measure(cloud, checkpoint=checkpoint)
    if stage in ("queue", "fetch"):
        assert "job-0" in caught.value.__notes__[0]
    cloud.mend()
    short = restarted(tmp_path) if restarts else None
    assert_paid_once(measure(cloud, short, checkpoint=checkpoint), cloud)


@pytest.mark.parametrize("stage", ["reply", "queue"])
def test_a_killed_process_has_left_the_job_in_its_checkpoint(stage, cloud, tmp_path):
    path, copy = tmp_path / "jobs.npz", tmp_path / "at the kill.npz"

    def kill():
        copy.write_bytes(path.read_bytes())
        raise SystemExit

    cloud.hooks[stage] = kill
    with pytest.raises(SystemExit):
        measure(cloud, checkpoint=path)
    cloud.hooks.clear()
    assert_paid_once(measure(cloud, restarted(tmp_path), checkpoint=copy), cloud)


def test_a_checkpoint_of_format_3_names_its_pending_job(cloud, tmp_path):
    short, observables = qlb.load(DATA / "compressed_3.npz"), [qp.Z(0)]
    sent = measure(cloud, short, observables)
    path = shutil.copy(DATA / "measure_checkpoint_3.npz", tmp_path)
    fetched = measure(cloud, short, observables, checkpoint=path)
    assert fetched.job_ids == sent.job_ids == tuple(cloud.accepted)
    np.testing.assert_array_equal(fetched.expect, sent.expect)


def replace_by_stored_checkpoint(path, monkeypatch):
    """An old job's key hashes every bit of its angles, and the file was written without AVX-512."""
    stored_key = "80ac492b38181b3a95186a90a03e60c10e7f440ff55b48897170432387ace2df"
    avx_512_key = "7ebf92bc4216cea3de609772e670621c5b2804019236abb8c5119c06746d0f1a"
    key_of = old_journals.key_of
    monkeypatch.setattr(
        old_journals, "key_of", lambda *job: key_of(*job).replace(avx_512_key, stored_key)
    )
    shutil.copy(DATA / "checkpoint_3_jobs.npz", path)


@pytest.mark.parametrize("stored", [False, True], ids=["own file", "format 3"])
def test_a_resumed_solve_fetches_its_job(stored, cloud, tmp_path, monkeypatch):
    problem = ising(1), "0", [0, 0.2], [qp.Z(0)]
    options = {"shots": 500, "seed": 0, "tol": 5, "method": qlb.TDVA(dt=0.2)}
    whole = qlb.solve(*problem, device=manila(SmallJobs), **options)
    options |= {"device": cloud.backend, "checkpoint": tmp_path / "run.npz"}
    cloud.break_at("queue", KeyboardInterrupt(), calls=1, after_jobs=3)
    with pytest.raises(KeyboardInterrupt):
        qlb.solve(*problem, **options)
    submission._PENDING.clear()
    if stored:
        replace_by_stored_checkpoint(options["checkpoint"], monkeypatch)
    resumed = qlb.solve(*problem, **options)
    assert resumed.resources == whole.resources and usage(whole.resources) == cloud.usage
    assert 5e-6 < resumed.resources.duration < 1e-4
    np.testing.assert_array_equal(resumed.expect, whole.expect)


def test_a_job_that_failed_by_chance_is_sent_again_and_counted(cloud):
    cloud.verdicts["job-0"] = "ERROR", RuntimeJobFailureError("Error code 9999; Internal error.")
    found = measure(cloud)
    assert usage(found.resources) == cloud.usage == (10, 2000, 3)
    assert found.job_ids == ("job-0", "job-1", "job-2")


@pytest.mark.parametrize(
    ("status", "error"),
    [
        ("ERROR", RuntimeJobMaxTimeoutError("ran too long")),
        ("ERROR", RuntimeJobFailureError("Error code 1002; Error in the validation process.")),
        ("CANCELLED", RuntimeInvalidStateError("Job was cancelled.")),
    ],
)
def test_a_job_that_would_fail_again_is_not_sent_again(status, error, cloud):
    cloud.verdicts["job-1"] = status, error
    budget = qlb.Execution(max_circuits=6)
    with pytest.raises(type(error), match="Job job-1 has failed"):
        measure(cloud, execution=budget)
    assert cloud.usage == (6, 1200, 2)
    found = measure(cloud, execution=budget)
    assert usage(found.resources) == cloud.usage == (8, 1600, 3)


def test_failed_jobs_stop_at_the_limit_and_at_the_budget(cloud):
    cloud.verdicts = {f"job-{k}": ("ERROR", RuntimeJobFailureError("fault")) for k in range(9)}
    with pytest.raises(RuntimeJobFailureError, match="the last of 4 sent"):
        measure(cloud)
    with pytest.raises(ValueError, match="A job failed, and was not sent again.*max_circuits=9"):
        measure(cloud, execution=qlb.Execution(max_circuits=9))
    assert len(cloud.accepted) == 4 + 2


def test_a_refused_request_is_not_repeated(cloud):
    cloud.break_at("request", IBMInputValueError("not valid"), calls=2)
    with pytest.raises(IBMInputValueError):
        measure(cloud)
    assert cloud.failing == 1


def test_another_call_neither_pays_for_a_failed_ones_jobs_nor_loses_them(cloud):
    cloud.break_at("queue", KeyboardInterrupt(), calls=1, after_jobs=2)
    with pytest.raises(KeyboardInterrupt):
        measure(cloud)
    other = measure(cloud, observables=[qp.Y(1)], execution=qlb.Execution(max_circuits=3))
    assert usage(other.resources) == (3, 600, 1) and other.job_ids == ("job-2",)
    assert measure(cloud).job_ids == ("job-0", "job-1") and len(cloud.accepted) == 3


def test_a_simulators_job_that_ended_with_its_process_is_run_again(monkeypatch, tmp_path):
    spy, path = Spy(monkeypatch), tmp_path / "jobs.npz"
    options = {"device": manila(), "shots": 200, "seed": 0, "checkpoint": path}
    with monkeypatch.context() as patch:
        patch.setattr(submission, "wait_for", lambda job, read: sys.exit())
        with pytest.raises(SystemExit):
            fitted().measure(OBSERVABLES, **options)
    fitted()._unfinished.clear()
    found = restarted(tmp_path).measure(OBSERVABLES, **options)
    assert usage(found.resources) == spy.usage == (12, 2400, 2)


def test_decoupling_twirling_and_tags_reach_the_job(cloud):
    options = {
        "dynamical_decoupling": {"enable": True, "sequence_type": "XY4"},
        "twirling": {"enable_gates": True},
        "environment": {"job_tags": ["mine"]},
    }
    device = qp.device("qiskit.remote", wires=5, backend=cloud.backend, **options)
    with pytest.warns(UserWarning, match="no effect in local testing mode"):
        measure(cloud, device=device)
    for job in cloud.accepted.values():
        assert job.options.dynamical_decoupling.sequence_type == "XY4"
        assert job.options.twirling.enable_gates is True
        assert job.options.environment.job_tags[:-1] == ["mine"]
