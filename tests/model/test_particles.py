"""Fermions, bosons, PennyLane's spin models, and states that are given as circuits."""

import functools

import numpy as np
import pennylane as qp
import pytest
import qutip

import pennylane_lindblad as qlb
from tests.reference import TIGHT, evolve

C, A = qp.FermiC, qp.FermiA
TIMES = [0, 1]


def b(mode):
    return qp.bose.BoseWord({(0, mode): "-"})


def by_each_solver(model, state, observable):
    """The value at the end, with how far each solver says that it may be off."""
    plan = qlb.trotter(model, state, TIMES, tol=0.02)
    for result in (
        qlb.solve(model, state, TIMES, [observable]),
        qlb.compress(model, state, TIMES, [observable], tol=0.02),
        plan.measure([observable], device=qp.device("default.mixed"), shots=None),
    ):
        yield result.expect[0, -1], result.expect_error[0, -1]


def test_a_fermion_hops_and_leaks_in_every_solver():
    model = qlb.Lindbladian(C(0) * A(1) + C(1) * A(0), [A(1)])
    for value, error in by_each_solver(model, "10", C(0) * A(0)):
        assert abs(value - 0.3685) < error + 1e-4 < 0.03


def test_fermions_have_qutips_signs_in_every_form():
    a = [qutip.fdestroy(3, j) for j in range(3)]
    hop, pair = 0.7j * C(0) * A(2), C(1) * C(2)
    fixed, driven = hop + hop.adjoint(), pair + pair.adjoint()
    judge = 0.7j * a[0].dag() * a[2] + np.cos(0.4) * a[1].dag() * a[2].dag()
    judge = qlb.Lindbladian(judge + judge.dag(), [0.5 * a[2]])
    for hamiltonian in [fixed, (driven, np.cos)], lambda t: fixed + float(np.cos(t)) * driven:
        model = qlb.Lindbladian(hamiltonian, [(A(2), 0.5)])
        found, wanted = (qp.matrix(m.superoperator(t=0.4), range(6)) for m in (model, judge))
        np.testing.assert_allclose(found, wanted, atol=1e-12)


@pytest.mark.parametrize("levels", [2, 4, [3, 2]])
def test_bosons_are_cut_off_as_in_qutip(levels):
    dims = levels if isinstance(levels, list) else [levels] * 2
    a = [qutip.destroy(dims[0]) & qutip.qeye(dims[1]), qutip.qeye(dims[0]) & qutip.destroy(dims[1])]
    hop = b(0).adjoint() * b(1)
    hamiltonian = 0.4 * (hop + hop.adjoint()) + 0.2 * b(0) * b(0).adjoint()
    model = qlb.Lindbladian(hamiltonian, [0.5 * b(1)], levels=levels)
    judge = 0.4 * (a[0].dag() * a[1] + a[1].dag() * a[0]) + 0.2 * a[0] * a[0].dag()
    start, number = qutip.basis(dims, [1, 0]), a[0].dag() * a[0]
    exact = qutip.mesolve(judge, start, TIMES, [0.5 * a[1]], e_ops=number, options=TIGHT).expect[0]
    found = qlb.solve(model, "10", TIMES, [b(0).adjoint() * b(0)])
    assert np.all(np.abs(found.expect[0] - exact) <= found.expect_error[0] + 1e-9)
    same = qlb.Lindbladian(judge, [0.5 * a[1]])
    ours, theirs = (own.hamiltonian_terms[0].operator.dense() for own in (model, same))
    np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_a_damped_mode_in_every_solver():
    model = qlb.Lindbladian(None, [b(0)], rates=0.2, levels=3)
    for value, error in by_each_solver(model, "2", b(0).adjoint() * b(0)):
        assert abs(value - 2 * np.exp(-0.2)) <= error < 0.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qlb.Lindbladian(None, [b(0)]), r"jump_ops\[0\] is bosonic.*levels=4"),
        (lambda: qlb.Lindbladian(qp.Z(0), [b(0)], levels=3), "hamiltonian is not"),
        (lambda: qlb.Lindbladian(qp.Z(0), levels=3), "hamiltonian is not"),
        (lambda: qlb.Lindbladian(None, [b(2)], levels=[3, 3]), "2 entries.*3 modes"),
        (lambda: qlb.Lindbladian(None, [b(0)], levels=1), "levels must be"),
        (lambda: qlb.Lindbladian(None, [b(9)], levels=3), "power of two"),
        (lambda: qlb.Lindbladian(None, [b(0)], wires=[0], levels=3), "take 2 wires"),
        (lambda: qlb.Lindbladian(None, [A(10**6)]), "1,000,001 modes"),
        (lambda: qlb.solve(qlb.Lindbladian(np.eye(4)), "00", TIMES, [b(0)]), "one of spins"),
        (lambda: qlb.solve(qlb.Lindbladian(np.eye(3)), "0", TIMES, [b(1)]), "has 1 mode"),
    ],
)
def test_particles_that_make_no_model_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


CUSTOM = qp.spin.Lattice(
    [2, 2], np.eye(2), custom_edges=[[(0, 1), ("XX", 0.5)], [(0, 2), ("ZY", 0.2)]]
)


@pytest.mark.parametrize(
    "hamiltonian",
    [
        qp.spin.transverse_ising("square", [2, 2]),
        qp.spin.heisenberg("triangle", [2, 2]),
        qp.spin.fermi_hubbard("chain", [2], coulomb=2.0),
        qp.spin.emery("chain", [2], mapping="bravyi_kitaev"),
        qp.spin.haldane("honeycomb", [1, 1], phi=0.3),
        qp.spin.kitaev([2, 1], coupling=[0.5, 0.6, 0.7]),
        qp.spin.spin_hamiltonian(CUSTOM),
    ],
    ids=["ising", "heisenberg", "hubbard", "emery", "haldane", "kitaev", "custom"],
)
def test_every_model_of_qp_spin(hamiltonian):
    jumps, observable = qlb.models.decay(4, 0.3), qp.Z(0)
    model = qlb.Lindbladian(hamiltonian, jumps)
    assert model.wires.tolist() == [0, 1, 2, 3]
    plan = qlb.trotter(model, "0110", [0, 0.5])
    found = plan.measure(observable, device=qp.device("default.mixed", wires=4), shots=None)
    exact = evolve(hamiltonian, jumps, "0110", [0, 0.5], 4)[-1] @ qp.matrix(observable, range(4))
    assert abs(found.expect[0, -1] - exact.trace()) <= found.expect_error[0, -1] <= 0.01


def bell(angle=0.7):
    qp.RY(angle, 0)
    qp.CNOT([0, 1])
    qp.AmplitudeDamping(0.2, 1)
    return qp.expval(qp.Z(0))


@pytest.mark.parametrize(
    "state",
    [
        bell,
        functools.partial(bell, 0.7),
        qp.tape.make_qscript(bell)(),
        qp.QNode(bell, qp.device("default.mixed")),
    ],
    ids=["function", "partial", "tape", "QNode"],
)
def test_a_circuit_is_read_as_the_list_of_its_operations(state):
    model = qlb.Lindbladian(qp.X(0) @ qp.Z(1))
    listed = qp.tape.make_qscript(bell)().operations
    with qp.queuing.AnnotatedQueue() as queue:
        for solver in qlb.solve, qlb.compress:
            found, wanted = (solver(model, own, [0]).states for own in (state, listed))
            np.testing.assert_array_equal(found, wanted)
        assert qlb.trotter(model, state, [0]).cnots == qlb.trotter(model, listed, [0]).cnots
    assert not queue


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda angle: qp.RX(angle, 0), "needs arguments"),
        (lambda: qp.measure(0), "measurement within"),
        (lambda: np.array([0, 1]), "returns a state"),
    ],
)
def test_a_function_that_is_no_preparation_is_refused(state, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qlb.solve(qlb.Lindbladian(qp.X(0)), state, TIMES)
