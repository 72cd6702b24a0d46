"""Checkpoints that hold finished jobs, as an earlier version wrote them."""

import pathlib
import shutil

import numpy as np
import pennylane as qp
import pytest

import pennylane_lindblad as qlb
from tests.chip_cases import SmallJobs, Spy, manila
from tests.reference import ising, ising_states

DATA = pathlib.Path(__file__).parents[1] / "data"


def measure(path):
    short, observables = qlb.load(DATA / "compressed_2.npz"), [qp.Z(0), qp.X(0)]
    return short.measure(observables, device=manila(SmallJobs), shots=500, seed=0, checkpoint=path)


def solve(path):
    options = {"shots": 500, "seed": 0, "tol": 5, "method": qlb.TDVA(dt=0.2), "checkpoint": path}
    return qlb.solve(ising(1), "0", [0, 0.2], [qp.Z(0)], device=manila(), **options)


@pytest.mark.filterwarnings("ignore:The measured values may miss")
def test_a_checkpoint_of_measure_goes_on(monkeypatch, tmp_path):
    spy = Spy(monkeypatch)
    found = measure(shutil.copy(DATA / "measure_checkpoint_2.npz", tmp_path))
    assert (found.resources.jobs, spy.usage) == (2, (2, 1000, 1))
    assert np.abs(found.expect[0] - qlb.load(DATA / "compressed_2.npz").expect[0]).max() < 0.25


def test_a_checkpoint_of_solve_with_jobs_goes_on(monkeypatch, tmp_path):
    spy = Spy(monkeypatch)
    result = solve(shutil.copy(DATA / "checkpoint_2_jobs.npz", tmp_path))
    assert result.resources.jobs == 4 + len(spy.jobs)
    assert np.abs(result.states - ising_states(1, [0, 0.2])).max() < 0.1
