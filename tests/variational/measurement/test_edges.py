"""Solves on a device in which there is little or nothing to measure."""

import numpy as np
import pennylane as qp
import pytest

import pennylane_lindblad as qlb
from tests import reference

DECAY = qlb.Lindbladian(None, [reference.lower(0)])
STILL = qlb.Lindbladian(0 * qp.X(0))


@pytest.mark.parametrize("shots", [None, 10_000])
@pytest.mark.parametrize(
    ("model", "state", "times", "value"),
    [(DECAY, "1", [0, 1], -1), (DECAY, "0", [3], 1), (STILL, "0", [0, 1], 1)],
)
def test_a_state_that_does_not_move(model, state, times, value, shots):
    options = {"device": qp.device("lightning.qubit"), "shots": shots, "seed": 0, "tol": 0.1}
    result = qlb.solve(model, state, times, [qp.Z(0), 0 * qp.X(0), qp.I(0)], **options)
    np.testing.assert_allclose(result.expect.T, [[value, 0, 1]] * len(times), atol=0.05)


def test_an_adjoint_solve_with_shots_and_no_states():
    options = {"device": qp.device("lightning.qubit"), "shots": 10_000, "seed": 0, "tol": 0.1}
    result = qlb.solve_adjoint(DECAY, qp.Z(0), [0, 1], **options)
    exact = reference.evolve(0 * qp.X(0), [reference.lower(0)], qp.Z(0), [0, 1], 1, adjoint=True)
    assert reference.distance(result.states, exact)[1] / np.sqrt(2) < result.error[1] < 0.1
