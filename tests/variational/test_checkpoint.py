"""Interrupted runs keep their finished steps, and go on from a checkpoint."""

import os
import pathlib
import shutil
import signal
import subprocess
import sys

import numpy as np
import optax
import pennylane as qp
import pytest
import qutip

import pennylane_lindblad as qlb
from pennylane_lindblad.io.digest import digest
from pennylane_lindblad.variational import checkpoint

TIMES = np.linspace(0, 0.6, 4)
LOWER = qlb.models.lowering(0)
FORMAT_1 = pathlib.Path(__file__).parents[1] / "data" / "checkpoint_1.npz"
"""`run_with_a_pulse(max_steps=8)` by the first release. Never write it again."""


def lightning(fail_at=None, failure=None):
    """Lightning, and the sizes of the batches it is given. `failure` runs before one of them."""
    device, batches = qp.device("lightning.qubit"), []
    execute = device.execute

    def counted(tapes, *args, **kwargs):
        if len(batches) == fail_at:
            failure()
        batches.append(len(tapes))
        return execute(tapes, *args, **kwargs)

    device.execute = counted
    return device, batches


def run(path=None, drive=np.cos, rate=0.5, state="0", times=TIMES, observable=LOWER, **options):
    model = qlb.Lindbladian([(qp.X(0), drive)], LOWER, rate)
    options = {"method": qlb.TDVA(dt=0.05), "tol": 0.2} | options
    return qlb.solve(model, state, times, observable, checkpoint=path, **options)


def run_with_a_pulse(path, **options):
    return run(path, drive=lambda t: 1 + (0.3 < t < 0.5), method=qlb.TDVA(), tol=1e-3, **options)


def run_with_samples(path, spike=0.0):
    knots = np.linspace(0, 0.6, 7)
    drive = qutip.coefficient(np.cos(3 * knots), tlist=knots, order=1)
    if spike:
        drive += qutip.coefficient(np.array([0, spike, 0]), tlist=[0, 0.31, 0.31 + 1e-9], order=0)
    terms = [qutip.sigmaz(), [qutip.sigmax(), drive]], [0.4 * qutip.sigmam()]
    result = qlb.solve(
        qlb.Lindbladian(*terms), "0", TIMES, qutip.sigmaz(), tol=1e-3, checkpoint=path
    )
    return result, qutip.mesolve(terms[0], qutip.basis(2), TIMES, terms[1], e_ops=qutip.sigmaz())


def test_a_checkpoint_of_format_1_with_sampled_coefficients_resumes(tmp_path):
    """The first release stopped that run with `max_steps=6`."""
    path = tmp_path / "run.npz"
    path.write_bytes(FORMAT_1.with_name("checkpoint_1_samples.npz").read_bytes())
    result, exact = run_with_samples(path)
    np.testing.assert_allclose(result.expect, exact.expect, atol=1e-3)
    with pytest.raises(ValueError, match="differs in: functions of time"):
        run_with_samples(path, spike=1e9)


def assert_same(first, second):
    assert first.ansatz == second.ansatz and first.converged == second.converged
    for name in ("times", "expect", "params", "norms", "error"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol=0, atol=1e-9)


def raiser(error):
    def fail():
        raise error

    return fail


def run_until_killed(path, batch):
    run(path, device=lightning(batch, lambda: os.kill(os.getpid(), signal.SIGKILL))[0])


@pytest.fixture(scope="module")
def unbroken():
    device, batches = lightning()
    return run(device=device), len(batches)


# An Euler step measures at its end and its middle; a resumed one measures its start again.
BATCHES_IN_A_STEP = 3


def test_a_killed_process_repeats_at_most_one_step(unbroken, tmp_path):
    whole, total = unbroken
    path, done = tmp_path / "run.npz", total // 2
    code = (
        f"import tests.variational.test_checkpoint as t; t.run_until_killed({str(path)!r}, {done})"
    )
    child = subprocess.run([sys.executable, "-c", code], cwd=pathlib.Path(__file__).parents[2])
    assert child.returncode == -signal.SIGKILL

    device, batches = lightning()
    assert_same(run(path, device=device), whole)
    assert total <= done + len(batches) <= total + BATCHES_IN_A_STEP


@pytest.mark.parametrize(
    ("failure", "kind"),
    [
        (lambda: signal.raise_signal(signal.SIGINT), KeyboardInterrupt),
        (raiser(ConnectionError("the queue closed")), ConnectionError),
    ],
)
def test_an_interruption_keeps_the_finished_times(unbroken, tmp_path, failure, kind):
    whole, total = unbroken
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(kind) as caught:
            run(tmp_path / "run", device=lightning(total - 2, failure)[0])
    finally:
        signal.signal(signal.SIGINT, handler)
    part = caught.value.result
    assert not part.converged and "interrupted" in part.message
    np.testing.assert_allclose(part.expect, whole.expect[:, :3], atol=1e-9)

    for most in (2 + BATCHES_IN_A_STEP, 0):
        device, batches = lightning()
        assert_same(run(tmp_path / "run", device=device), whole)
        assert len(batches) <= most


def test_adaptive_steps_resume_the_same(tmp_path):
    options = {"method": qlb.TDVA(), "tol": 1e-2}
    device, batches = lightning()
    whole = run(device=device, **options)
    with pytest.raises(OSError):
        run(tmp_path / "run", device=lightning(len(batches) // 2, raiser(OSError()))[0], **options)
    assert_same(run(tmp_path / "run", device=lightning()[0], **options), whole)


def test_a_budget_of_circuits_may_be_raised(unbroken, tmp_path):
    whole, _ = unbroken
    budget = qlb.Execution(max_circuits=whole.resources.circuits // 2)
    with pytest.warns(qlb.AccuracyWarning, match="max_circuits"):
        part = run(tmp_path / "run", device=lightning()[0], execution=budget)
    device, batches = lightning()
    resumed = run(tmp_path / "run", device=device)
    assert_same(resumed, whole)
    assert resumed.resources.circuits == part.resources.circuits + sum(batches)


def test_a_budget_of_steps_may_be_raised(tmp_path):
    with pytest.warns(qlb.AccuracyWarning, match="max_steps"):
        run(tmp_path / "run", max_steps=2)
    assert_same(run(tmp_path / "run"), run())


def test_more_room_for_the_circuit_starts_the_simulator_again(tmp_path):
    with pytest.warns(qlb.AccuracyWarning, match="max_params"):
        run(tmp_path / "run", max_params=1, method=qlb.TDVA(), tol=1e-2)
    assert run(tmp_path / "run", method=qlb.TDVA(), tol=1e-2).converged


def test_the_simulator_writes_seldom_and_on_interruption(tmp_path, monkeypatch):
    """The adjoint of a driven model, for a non-Hermitian observable, has many legs to keep."""
    path, steps, on_step = tmp_path / "run", [], checkpoint.Checkpoint.on_step
    model = qlb.Lindbladian([(qp.X(0), np.cos)], LOWER)

    def interrupted(self, legs):
        on_step(self, legs)
        steps.append(path.exists())
        if len(legs) == 6 and legs[-1].now > 0:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint, "PAUSE", np.inf)
        patch.setattr(checkpoint.Checkpoint, "on_step", interrupted)
        qlb.solve_adjoint(model, LOWER, TIMES, "+", checkpoint=path)
    assert len(steps) > 6 and not any(steps) and path.exists()
    resumed = qlb.solve_adjoint(model, LOWER, TIMES, "+", checkpoint=path)
    assert_same(resumed, qlb.solve_adjoint(model, LOWER, TIMES, "+"))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("checkpoint") / "run.npz"
    run(path, device=lightning()[0])
    return path


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"rate": 0.51}, "model"),
        ({"drive": lambda t: np.cos(t) + (0.31 < t < 0.311)}, "functions of time"),
        ({"state": "1"}, "initial state"),
        ({"times": TIMES[:3]}, "functions of time, times"),
        ({"observable": qp.X(0)}, "expectation values"),
        ({"tol": 0.1}, "tol"),
        ({"method": qlb.TDVA(dt=0.04)}, "method"),
        ({"method": qlb.TDVA(dt=0.05, regularization=qlb.LCurve())}, "method"),
        ({"method": qlb.VTC(dt=0.05)}, "method"),
        ({"ansatz": qlb.TrotterAnsatz(qlb.Lindbladian(qp.X(0), LOWER), 2)}, "ansatz"),
        ({"shots": 100}, "shots"),
        ({"seed": 1}, "seed"),
        ({"device": None}, "device"),
        ({"execution": qlb.Execution(mitigation="zne")}, "execution"),
    ],
)
def test_another_problem_is_refused(finished, change, named):
    before = finished.read_bytes()
    with pytest.raises(ValueError, match=f"checkpoint .* another problem.*differs in: {named}"):
        run(finished, **{"device": lightning()[0]} | change)
    assert finished.read_bytes() == before


def test_the_same_problem_in_other_words_is_accepted(finished, unbroken):
    device, batches = lightning()
    again = run(finished, drive=lambda t: np.cos(t), state=[1, 0], device=device, progress=False)
    assert_same(again, unbroken[0])
    assert not batches


def test_optimisers_are_told_apart_by_their_settings():
    makers = [lambda: optax.adam(0.1), lambda: optax.adam(0.2), lambda: optax.sgd(0.1), optax.lbfgs]
    first, second = ([digest(qlb.VTC(optimizer=make())) for make in makers] for _ in range(2))
    assert first == second and len(set(first)) == len(makers)


def test_unusable_paths_are_refused_before_the_run(unbroken, finished, tmp_path):
    (tmp_path / "notes").write_text("my notes")
    (tmp_path / "cut").write_bytes(finished.read_bytes()[:-30])
    unbroken[0].save(tmp_path / "result")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    causes = {
        "": "cannot be written",
        "missing/run": "cannot be written",
        "notes/run": "cannot be written",
        "notes": "not a file of pennylane-lindblad",
        "cut": "cut off",
        "result": "holds a result",
    }
    for name, cause in causes.items():
        device, batches = lightning()
        with pytest.raises(ValueError, match=f"checkpoint .*{cause}"):
            run(tmp_path / name, device=device)
        assert not batches
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_checkpoint_of_format_1_goes_on(tmp_path):
    path = shutil.copy(FORMAT_1, tmp_path / "old.npz")
    with pytest.warns(qlb.AccuracyWarning, match="max_steps=1 is spent"):
        assert len(run_with_a_pulse(path, max_steps=1).times) == 2
    resumed, whole = run_with_a_pulse(path), run_with_a_pulse(None)
    np.testing.assert_allclose(resumed.states, whole.states, atol=1e-3)
