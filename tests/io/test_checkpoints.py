"""Checkpoints of the last release and of format 4 resume, and fingerprints hold what was given."""

import json
import shutil

import numpy as np
import pennylane as qp
import pytest
import qutip

import pennylane_lindblad as qlb
from pennylane_lindblad.io import fingerprint
from pennylane_lindblad.io.archive import UnreadableError
from tests import released_runs as runs
from tests.chip_cases import Spy, manila
from tests.reference import in_qutip

VERSIONS = pytest.mark.parametrize("version", ["2e0edd7", "4"])


@pytest.fixture
def stored(tmp_path):
    return lambda name: shutil.copy(runs.DATA / f"{name}.npz", tmp_path)


def header_of(path):
    with np.load(path) as file:
        return json.loads(file["header"].tobytes())


def driven_curve():
    _, _, bond, drive, read, first, second = in_qutip(
        2, qp.Z(0) @ qp.Z(1), qp.X(0), qp.Z(0), *qlb.models.decay(2)
    )
    start = qutip.Qobj(np.array([1, 1, 0, 0]) / np.sqrt(2), dims=[bond.dims[0], [1]])
    jumps = [0.3**0.5 * first, [second, lambda t: (0.2 * t) ** 0.5]]
    options = {"max_step": 1e-3, "nsteps": 10**5}
    hamiltonian = [bond, [drive, runs.pulse]]
    return qutip.mesolve(hamiltonian, start, runs.TIMES, jumps, e_ops=read, options=options).expect


@VERSIONS
def test_a_driven_solve_goes_on(version, stored):
    path = stored(f"checkpoint_{version}_driven")
    with pytest.raises(ValueError, match="another problem"):
        runs.driven_solve(path, height=1.001)
    with pytest.warns(qlb.AccuracyWarning, match="max_steps=1 is spent"):
        assert len(runs.driven_solve(path, max_steps=1).times) == 2
    assert header_of(path)["format"] == 4
    np.testing.assert_allclose(runs.driven_solve(path).expect, driven_curve(), atol=0.02)


@VERSIONS
@pytest.mark.parametrize("name", ["driven", "steady"])
def test_compress_takes_its_circuits_from_the_file(version, name, stored, monkeypatch):
    path, run = stored(f"compress_checkpoint_{version}_{name}"), getattr(runs, f"{name}_compress")
    monkeypatch.delattr("pennylane_lindblad.compression.dense.fitter.DenseFitter.fit")
    with pytest.raises(ValueError, match="another problem"):
        run(path, 0.501)
    expected = driven_curve()[0][-1] if name == "driven" else steady_magnetisation()
    assert run(path).expect[0, -1] == pytest.approx(expected, abs=0.01)


def steady_magnetisation():
    hamiltonian, jumps, read = in_qutip(3, qp.Z(0))
    return qutip.expect(read, qutip.steadystate(hamiltonian, jumps))


@VERSIONS
@pytest.mark.filterwarnings("ignore:The measured values may miss")
def test_a_job_on_a_chip_is_not_paid_for_again(version, stored, monkeypatch):
    spy = Spy(monkeypatch)
    found = runs.on_a_chip(stored(f"measure_checkpoint_{version}"), manila())
    assert not spy.calls and found.resources.jobs == 1
    assert abs(found.expect[0] - qlb.load(runs.DATA / "compressed_3.npz").expect[0]).max() < 0.25


@pytest.mark.filterwarnings("ignore:The measured values may miss")
def test_a_job_is_found_though_its_angles_differ_in_their_last_bits(monkeypatch, tmp_path):
    spy = Spy(monkeypatch)

    @qp.qnode(qp.device("lindblad.remote", device=manila(), checkpoint=tmp_path / "jobs"), shots=50)
    def circuit(angle):
        qp.RY(angle, 0)
        return qp.expval(qp.Z(0))

    assert circuit(0.7) == circuit(0.7 + 1e-15) and spy.calls == 1
    circuit(0.70001)
    assert spy.calls == 2


def of(hamiltonian, jumps=(), rates=None, stops=()):
    model = qlb.Lindbladian(hamiltonian, jumps, rates, wires=[0, 1])
    return fingerprint.of_model(model, np.array([0.0, 2.0]), np.array(stops, float), 1e-2)


def test_a_fingerprint_is_that_of_the_equation_in_whatever_form():
    lower = qlb.models.lowering(0)
    given = of([qp.Z(0), qp.X(1), (qp.X(0), np.cos)], [lower, qp.Z(1)], [0.25, 1])
    rewritten = [(2 * qp.X(0), lambda t: np.cos(t) / 2), qp.X(1) + qp.Z(0)]
    fingerprint.require_same(given, of(rewritten, [qp.Z(1), 0.5j * lower], stops=[0.3, 1.1]))


@pytest.mark.parametrize(
    ("function", "stops"),
    [
        (lambda t: np.cos(t) + 1e9 * (0.3 < t < 0.3 + 1e-10), [0.3, 0.3 + 1e-10]),
        (lambda t: np.cos(t) + 0.01 * np.sin(8000 * np.pi * t), []),
        (lambda t: np.cos(1.0001 * t), []),
    ],
)
def test_a_short_pulse_a_fast_wave_and_a_slight_detuning_are_other_problems(function, stops):
    with pytest.raises(UnreadableError, match="differs in: functions of time"):
        fingerprint.require_same(of([(qp.X(0), np.cos)]), of([(qp.X(0), function)], stops=stops))
