"""Bad input and input past a limit get an error that names the argument and the cause."""

import dataclasses
import tracemalloc

import numpy as np
import pennylane as qp
import pytest
import qutip
import scipy.sparse

import pennylane_lindblad as qlb
from pennylane_lindblad import Lindbladian
from pennylane_lindblad.utils import limits
from pennylane_lindblad.variational.stepping.stepper import Stepper
from tests.reference import lower, random_matrix

X, Z, S = qp.X(0), qp.Z(0), lower(0)
QUBIT = Lindbladian(X, S)
PAIR = Lindbladian(qutip.tensor(qutip.num(3), qutip.sigmax()))


@pytest.fixture
def no_steps(monkeypatch):
    monkeypatch.setattr(Stepper, "finish", lambda run: pytest.fail("The run began."))


def solve(model=QUBIT, state="0", times=(0, 1), observables=(), **options):
    return qlb.solve(model, state, times, observables, **options)


def blip(t):
    return 1e4 * (0.27183 < t < 0.27188)


BAD_INPUT = [
    ("hamiltonian must be Hermitian", lambda: Lindbladian(S)),
    ("hamiltonian must be Hermitian", lambda: Lindbladian(1e-13 * qp.matrix(S))),
    ("hamiltonian must be Hermitian", lambda: Lindbladian(np.diag([1e9, 1e9 + 1 - 0.5j]))),
    ("hamiltonian must be Hermitian", lambda: solve(Lindbladian([(S, np.cos)]))),
    ("hamiltonian must be Hermitian", lambda: solve(Lindbladian([(X, lambda t: 1j * t)]))),
    ("hamiltonian must be Hermitian", lambda: solve(Lindbladian([(S, blip)]))),
    (r"rates\[0\] must not be negative", lambda: solve(Lindbladian(X, S, lambda t: -blip(t)))),
    ("hamiltonian holds NaN", lambda: Lindbladian(np.nan * X)),
    ("hamiltonian holds NaN", lambda: Lindbladian(np.diag([np.inf, 0]))),
    (
        "hamiltonian gives NaN",
        lambda: solve(Lindbladian([(X, lambda t: np.nan if t > 0.7 else 1)])),
    ),
    ("hamiltonian must return a number", lambda: solve(Lindbladian([(X, lambda t: None)]))),
    ("hamiltonian must take the time alone.*'w'", lambda: Lindbladian([(X, lambda t, w: w)])),
    ("hamiltonian is a function that returns 1.0", lambda: Lindbladian(np.cos)),
    (
        "hamiltonian must be Hermitian",
        lambda: solve(Lindbladian(lambda t: np.eye(2, k=int(t > 0.5)))),
    ),
    ("hamiltonian must be a function of t", lambda: Lindbladian([(X, np.ones(5))])),
    ("hamiltonian has a coefficient", lambda: Lindbladian([qutip.QobjEvo(qutip.sigmax()), np.cos])),
    ("hamiltonian .* needs its parameters", lambda: Lindbladian(qp.pulse.constant * X)),
    ("hamiltonian .* needs its parameters", lambda: Lindbladian(qp.pulse.pwc(1) * X)),
    ("times must be .* real numbers", lambda: solve(times=np.array([0, 1], "timedelta64[ms]"))),
    ("progress must be True", lambda: solve(progress="no")),
    ("models must be a list", lambda: qlb.sweep(QUBIT, "0", [0, 1])),
    ("params must have one entry", lambda: Lindbladian(qp.pulse.constant * X, params=[1, 2])),
    ("hamiltonian must be a square", lambda: Lindbladian(np.ones((2, 3)))),
    ("hamiltonian must be a regular array", lambda: Lindbladian([[0, 1], [1]])),
    ("hamiltonian must be a PennyLane operator", lambda: Lindbladian("XZ")),
    (r"observables\[0\] is a superop", lambda: solve(observables=qutip.spre(qutip.sigmax()))),
    ("state is a superoperator", lambda: solve(state=qutip.spre(qutip.sigmax()))),
    ("rates .* Hermitian", lambda: Lindbladian(X, [S, Z], [[1, 0.5], [0, 1]])),
    ("rates .* eigenvalue -1", lambda: Lindbladian(X, [S, Z], [[1, 2], [2, 1]])),
    ("rates is a matrix of shape .* 2 jump_ops", lambda: Lindbladian(X, [S, Z], np.eye(3))),
    (r"state has shape \(2,\), but for 6", lambda: solve(PAIR, [1, 0])),
    (r"state has shape \(2, 1\), but for 6", lambda: solve(PAIR, qutip.basis(2))),
    (r"state has shape \(2, 2\), but for 6", lambda: solve(PAIR, np.eye(2) / 2)),
    (r"state\[0\] has shape \(2,\), but for 3", lambda: solve(PAIR, [[1, 0], [1, 0, 0]])),
    ("hamiltonian is a batch", lambda: Lindbladian(qp.RX(np.ones(2), 0))),
    ("hamiltonian does not act on qubits", lambda: Lindbladian(qp.GellMann(0, 1))),
    ("hamiltonian acts on wire 0", lambda: Lindbladian(X, wires=["a"])),
    (r"jump_ops\[1\] is 3 × 3.*dimension 2", lambda: Lindbladian(np.eye(2), [S, np.eye(3)])),
    (r"jump_ops\[0\] is 2 × 2.*whole system", lambda: Lindbladian(X @ qp.X(1), np.eye(2))),
    (r"jump_ops\[0\] is a channel", lambda: Lindbladian(X, qp.AmplitudeDamping(0.1, 0))),
    (r"jump_ops\[0\] leads out", lambda: Lindbladian(np.eye(3), qp.X(1))),
    (r"jump_ops\[1\] must be", lambda: Lindbladian(X, [S, 0.5])),
    ("jump_ops must be a list", lambda: Lindbladian(X, 0.5)),
    ("rates must not be negative", lambda: Lindbladian(X, S, -1e-20)),
    ("rates must be real", lambda: Lindbladian(X, S, 1j)),
    ("rates holds NaN", lambda: Lindbladian(X, S, np.nan)),
    ("rates must be a number", lambda: Lindbladian(X, S, "1")),
    ("rates has 2 entries for 1", lambda: Lindbladian(X, S, [1, 2])),
    (r"rates\[0\] must not be negative", lambda: solve(Lindbladian(X, S, lambda t: 0.5 - t))),
    ("args must be a dict", lambda: Lindbladian(X, args=[1])),
    ("wires must be distinct", lambda: Lindbladian(X, wires=[0, 0])),
    ("wires must have an order", lambda: Lindbladian(X, wires={0, 1})),
    ("acts on no wire", lambda: Lindbladian(None)),
    ("give the time", lambda: Lindbladian([(X, np.cos)]).superoperator()),
    ("model must be a Lindbladian", lambda: solve(X)),
    ("state is a ket of norm 1.41", lambda: solve(state=[1, 1])),
    ("state is a ket of norm 0", lambda: solve(state=[0, 0])),
    ("state holds NaN", lambda: solve(state=[np.nan, 0])),
    ("state .* not Hermitian", lambda: solve(state=[[1, 1], [0, 0]])),
    ("state .* trace is 2", lambda: solve(state=np.eye(2))),
    ("state .* negative eigenvalue", lambda: solve(state=np.diag([1.5, -0.5]))),
    (r"state has shape \(4,\)", lambda: solve(state=[1, 0, 0, 0])),
    (r"state has shape \(1, 2\)", lambda: solve(state=qutip.basis(2).dag())),
    ("state '00' has 2 characters", lambda: solve(state="00")),
    (r"state\[0\] must be 0, 1", lambda: solve(state="2")),
    (r"state\[0\] must be a level from 0 to 2", lambda: solve(PAIR, "30")),
    (r"state has subsystems \[2, 3\]", lambda: solve(PAIR, qutip.basis([2, 3], [0, 1]))),
    ("state must be a bit string", lambda: solve(state=0)),
    ("state must be a bit string", lambda: solve(state=None)),
    ("state acts on wire 'q'", lambda: solve(state=qp.X("q"))),
    ("state .* not unitary", lambda: solve(state=qp.Hermitian(np.diag([0.7, 0.3]), 0))),
    ("state must be one gate", lambda: solve(state=qp.RX(np.ones(2), 0))),
    ("state .* already in use", lambda: solve(state=[X, qp.StatePrep([0, 1], 0)])),
    ("times must not go back", lambda: solve(times=[0, 2, 1])),
    ("times holds NaN", lambda: solve(times=[0, np.nan])),
    ("times must be a flat sequence", lambda: solve(times=[])),
    ("times must be a sequence of real", lambda: solve(times=[0, 1j])),
    (r"observables\[1\] acts on wire 1", lambda: solve(observables=[Z, qp.Z(1)])),
    (r"observables\[0\] is 4 × 4", lambda: solve(observables=np.eye(4))),
    (r"observables\[0\] must be a PennyLane op", lambda: solve(observables=[qp.expval(Z)])),
    (r"observables\[0\] must be a PennyLane op", lambda: solve(observables=lambda t, rho: 1)),
    ("observable is zero", lambda: qlb.solve_adjoint(QUBIT, 0 * Z, [0, 1])),
    (r"states\[1\] is a ket", lambda: qlb.solve_adjoint(QUBIT, Z, [0, 1], ["0", [1, 1]])),
    ("tol must be positive", lambda: solve(tol=0)),
]


@pytest.mark.parametrize(("message", "call"), BAD_INPUT, ids=[text for text, _ in BAD_INPUT])
def test_bad_input(message, call, no_steps):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def idle(spins):
    return Lindbladian(X, wires=range(spins))


def dense_jump():
    return Lindbladian(None, random_matrix(np.random.default_rng(0), 64))


PAST_A_LIMIT = [
    ("11 spins", limits.SIMULATOR_SPINS, lambda: solve(idle(11), "0" * 11)),
    ("takes 12 qubits", limits.SIMULATOR_SPINS, lambda: Lindbladian(qutip.qeye([3] * 6))),
    ("on 14 wires", limits.SIMULATOR_SPINS, lambda: Lindbladian(qp.Projector([0] * 14, range(14)))),
    ("1,001 spins", limits.MODEL_SPINS, lambda: idle(1001)),
    ("spins is", limits.MODEL_SPINS, lambda: qlb.models.ising(10**9)),
    ("hamiltonian has dim", limits.DIMENSION, lambda: Lindbladian(scipy.sparse.eye(10**5))),
    ("state has dim", limits.DIMENSION, lambda: solve(state=np.broadcast_to(0.0, (10**5,) * 2))),
    ("Pauli terms", limits.PAULI_TERMS, lambda: solve(dense_jump(), "0" * 6)),
    ("parameters", limits.PARAMETERS, lambda: qlb.TrotterAnsatz(QUBIT, 1000)),
    ("gates", limits.GATES, lambda: qlb.TrotterAnsatz(QUBIT, 10**9)),
    ("times has", limits.TIMES, lambda: solve(times=range(10**10))),
]


@pytest.mark.parametrize(("what", "limit", "call"), PAST_A_LIMIT, ids=[r[0] for r in PAST_A_LIMIT])
def test_limits_are_refused_before_memory_is_taken(what, limit, call, no_steps):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{what}.*above the limit of {limit:,}\\. \\w"):
            call()
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


def test_too_many_states_are_refused():
    result = solve(times=[0])
    many = np.broadcast_to(result.params, (10**8, result.ansatz.num_params))
    with pytest.raises(ValueError, match=f"states would take.*{limits.ARRAY_BYTES:,}"):
        _ = dataclasses.replace(result, params=many).states
