"""`prepare`, `observable` and `models.davies`, against QuTiP."""

import jax
import numpy as np
import pennylane as qp
import pytest
import qutip
import torch

import pennylane_lindblad as qlb
from benchmarks.judges import hard_for_trotter
from tests import reference

pytestmark = pytest.mark.usefixtures("double_precision")

CAVITY_AND_SPIN = qlb.Lindbladian(qutip.tensor(qutip.num(3), qutip.sigmaz()), wires=["a", "b", 0])
OBSERVABLE = qutip.rand_herm([3, 2], seed=1)


def measured(model, state, observable, device="lindblad.exact"):
    def circuit():
        model.prepare(state)
        return qp.expval(model.observable(observable))

    return qp.QNode(circuit, qp.device(device))()


@pytest.mark.parametrize(
    ("state", "expected"),
    [
        ("21", qutip.basis([3, 2], [2, 1])),
        (["1", [0.6, -0.8j]], qutip.tensor(qutip.basis(3, 1), qutip.Qobj([0.6, -0.8j]))),
        (qutip.rand_ket([3, 2], seed=2),) * 2,
        (qutip.rand_dm([3, 2], seed=3),) * 2,
        (
            [qutip.thermal_dm(3, 0.5), "0"],
            qutip.tensor(qutip.thermal_dm(3, 0.5), qutip.fock_dm(2, 0)),
        ),
        ([qp.X("a"), qp.X(0)], qutip.basis([3, 2], [2, 1])),
    ],
)
def test_a_state_and_an_observable_need_no_padding(state, expected):
    devices = ["lindblad.exact", "default.mixed"] + ["lightning.qubit"] * expected.isket
    for device in devices:
        found = measured(CAVITY_AND_SPIN, state, OBSERVABLE, device)
        assert found == pytest.approx(qutip.expect(OBSERVABLE, expected))


def test_a_long_chain_takes_one_gate_for_each_spin_and_keeps_its_words():
    model = reference.ising(40)
    tape = qp.tape.make_qscript(model.prepare)("01+-" * 10)
    assert {len(op.wires) for op in tape.operations} == {1}
    assert model.observable(qp.Z(3) @ qp.X(30)).pauli_rep == (qp.Z(3) @ qp.X(30)).pauli_rep


@pytest.mark.parametrize("form", [lambda ket: ket, lambda ket: ket[:, None] * ket])
def test_a_traced_state_and_a_traced_observable_keep_their_derivatives(form):
    model = qlb.Lindbladian(np.diag([0, 1, 2]))

    def value(angle):
        ket = qp.math.stack([qp.math.cos(angle), 0 * angle, qp.math.sin(angle)])
        return measured(model, form(ket), qp.math.diag(qp.math.stack([0 * angle, angle, angle])))

    expected = np.sin(0.4) ** 2 + 0.4 * np.sin(0.8)
    assert jax.jit(jax.grad(value))(0.4) == pytest.approx(expected)
    angle = torch.tensor(0.4, dtype=torch.float64, requires_grad=True)
    value(angle).backward()
    assert angle.grad.item() == pytest.approx(expected)


def test_bad_states_and_observables_are_refused():
    with pytest.raises(ValueError, match="norm"):
        CAVITY_AND_SPIN.prepare(np.ones(6))
    with pytest.raises(ValueError, match="not among the model's wires"):
        reference.ising(2).prepare([qp.X(5)])
    with pytest.raises(ValueError, match="Hermitian"):
        CAVITY_AND_SPIN.observable(qutip.tensor(qutip.destroy(3), qutip.qeye(2)))


def test_the_transient_of_a_bath_is_that_of_the_secular_redfield_equation():
    hamiltonian, couplings = hard_for_trotter.chain_and_couplings()
    question = hard_for_trotter.davies()._replace(end=1.5, observable=couplings[1])
    baths = [(op, lambda w: hard_for_trotter.fermi(w)) for op in couplings]
    solved = qutip.brmesolve(
        hamiltonian,
        question.start,
        [0, 1.5],
        baths,
        sec_cutoff=1e-6,
        options=hard_for_trotter.TIGHT,
    )
    expected = qutip.expect(question.observable, solved.final_state)
    assert question.on(qp.device("lindblad.exact")) == pytest.approx(expected, abs=1e-7)


def test_the_jumps_of_a_bath_keep_their_wires_and_join_equal_frequencies():
    hamiltonian = qp.Z("b") + qp.Z(0)
    down, up = qlb.models.davies(hamiltonian, qp.X("b") + 2 * qp.X(0), lambda w: 2.0 + w / 2)[::-1]
    lowering = reference.lower("b") + 2 * reference.lower(0)
    expected = qp.matrix(lowering, [0, "b"])
    np.testing.assert_allclose(qp.matrix(down, [0, "b"]), np.sqrt(3) * expected, atol=1e-12)
    np.testing.assert_allclose(qp.matrix(up, [0, "b"]), expected.T, atol=1e-12)


def test_bad_baths_are_refused():
    with pytest.raises(ValueError, match="must be Hermitian"):
        qlb.models.davies(qp.Z(0), reference.lower(0), np.exp)
    with pytest.raises(ValueError, match=r"spectrum\(-2\)"):
        qlb.models.davies(qp.Z(0), qp.X(0), lambda w: w)
    with pytest.raises(TypeError, match="hamiltonian is traced"):
        jax.grad(lambda x: qlb.models.davies(x * qp.Z(0), qp.X(0), np.exp))(1.0)
