"""Sampled coefficients: no sample is missed, and their steps do not fool the error estimate."""

import jax
import numpy as np
import pytest
import qutip
import scipy.interpolate as interpolate
import scipy.linalg

import pennylane_lindblad as qlb
from tests import reference as ref

X, Z, S = qutip.sigmax(), qutip.sigmaz(), qutip.sigmam()
KNOTS = np.linspace(0, 2, 10**6)
SPIKE = np.pi / 2 / KNOTS[1] * (np.arange(len(KNOTS)) == 618_034)


class Holder:
    def __init__(self, table):
        self.table = table

    def value(self, t):
        return float(self.table(t))


def sampled(order):
    return qutip.coefficient(SPIKE, tlist=KNOTS, order=order)


def shifted(table):
    return lambda t: table(t - 0.123)


def linear():
    near = slice(618_030, 618_040)
    return np.r_[-1, KNOTS[near], 2], np.r_[0, SPIKE[near], 0]


FORMS = {
    "steps": lambda: qutip.QobjEvo([X, SPIKE], tlist=KNOTS, order=0),
    "cubic": lambda: qutip.QobjEvo([X, SPIKE], tlist=KNOTS),
    "sum": lambda: [X, (sampled(1) + qutip.coefficient(lambda t: 0.0)).conj()],
    "superoperator": lambda: qutip.liouvillian(qutip.QobjEvo([X, sampled(0)])),
    "BSpline": lambda: [X, interpolate.make_interp_spline(KNOTS, SPIKE, k=1)],
    "FITPACK": lambda: [X, interpolate.InterpolatedUnivariateSpline(*linear(), k=1)],
    "method": lambda: [X, Holder(interpolate.interp1d(*linear())).value],
    "shifted": lambda: [X, shifted(interpolate.make_interp_spline(*linear(), k=1))],
    "shifted coefficient": lambda: [X, shifted(sampled(0))],
    "index": lambda: [X, lambda t: SPIKE[int(t / KNOTS[1])]],
    "wrapped pulse": lambda: qutip.QobjEvo([X, lambda t: np.pi / 2e-7 * (0.3 < t < 0.3 + 1e-7)]),
}


@pytest.mark.parametrize("form", FORMS)
def test_one_sample_among_a_million(form):
    result = qlb.solve(qlb.Lindbladian(FORMS[form]()), "0", [0, 2], Z)
    assert result.expect[0, -1] == pytest.approx(-1, abs=1e-2)


def staircase(knots, levels, times):
    """The exact states, from the propagator of each stair."""
    state, states = np.array([1, 0, 0, 0]), {}
    edges = np.union1d(knots, times)
    for start, end in zip(edges, edges[1:], strict=False):
        level = levels[np.searchsorted(knots, (start + end) / 2) - 1]
        generator = qutip.liouvillian(Z + level * X, [0.4 * S]).full()
        states[end] = state = scipy.linalg.expm((end - start) * generator) @ state
    return np.array([np.diag([1, 0]), *(states[t].reshape(2, 2).T for t in times[1:])])


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
@pytest.mark.parametrize(("stairs", "returned"), [(41, 2), (41, 41), (41, 7), (3, 2), (513, 5)])
def test_the_estimate_covers_a_staircase(stairs, returned, tol, hidden):
    knots, times = np.linspace(0, 2, stairs), np.linspace(0, 2, returned)
    levels = np.sin(3 * knots)
    drive = qutip.coefficient(levels, tlist=knots, order=0)
    if hidden:

        def drive(t):
            return levels[np.searchsorted(knots, np.asarray(t), side="right") - 1]

    result = qlb.solve(qlb.Lindbladian([Z, [X, drive]], 0.4 * S), "0", times, tol=tol)
    assert np.all(ref.distance(result.states, staircase(knots, levels, times)) <= result.error)


@pytest.mark.parametrize("way", ["VTC", "fixed steps", "jit"])
def test_the_estimate_covers_a_staircase_however_it_is_stepped(way):
    knots, times = np.linspace(0, 2, 41), np.array([0, 2.0])
    levels = np.sin(3 * knots)
    hamiltonian = qutip.QobjEvo([Z, [X, levels]], tlist=knots, order=0)
    ansatz = qlb.solve(qlb.Lindbladian(hamiltonian, 0.4 * S), "0", times).ansatz
    method = {"VTC": qlb.VTC(), "fixed steps": qlb.VTC(dt=0.2)}.get(way)

    def solve(rate):
        model = qlb.Lindbladian(hamiltonian, S, rate)
        result = qlb.solve(model, "0", times, ansatz=ansatz, method=method, tol=1e-3)
        return result.states, result.error

    states, error = (jax.jit(solve) if way == "jit" else solve)(0.16)
    assert np.all(ref.distance(states, staircase(knots, levels, times)) <= error + 1e-7)


def test_a_faint_spike_counts_in_the_estimate():
    model = qlb.Lindbladian([(X, lambda t: 10 * (0.3 < t < 0.3 + 1e-5))])
    result = qlb.solve(model, "0", [0, 1], qutip.sigmay())
    assert abs(result.expect[0, -1] + np.sin(2e-4)) <= result.expect_error[0, -1]
