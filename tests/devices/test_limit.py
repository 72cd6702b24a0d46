"""`evolve(model, np.inf)`, against QuTiP's steady states and closed forms."""

import jax
import numpy as np
import pennylane as qp
import pytest
import qutip
import torch

import pennylane_lindblad as qlb
from benchmarks.judges import hard_for_trotter
from tests import reference
from tests.evolution_cases import differences
from tests.reference import lower

X, Y, Z = qp.X, qp.Y, qp.Z

pytestmark = pytest.mark.usefixtures("double_precision")


def limit_of(build, observable, start=lambda *args: None, device="lindblad.exact"):
    def circuit(*args):
        start(*args)
        qlb.evolve(build(*args), np.inf)
        return qp.expval(observable)

    return qp.QNode(circuit, qp.device(device))


def chain(spins, p):
    return qlb.models.ising(spins, p[0], p[1]), qlb.models.decay(spins, p[2])


def steady_in_qutip(spins, p):
    hamiltonian, jumps = chain(spins, p)
    operators = hamiltonian, Z(0), *jumps
    hamiltonian, observable, *jumps = (qutip.Qobj(reference.dense(op, spins)) for op in operators)
    return qutip.expect(observable, qutip.steadystate(hamiltonian, jumps)).real


def test_a_unique_limit_has_first_and_second_derivatives():
    circuit = limit_of(lambda p: qlb.Lindbladian(*chain(3, p)), Z(0))
    point = np.array([0.6, 0.9, 0.5])

    def slopes(p):
        return differences(lambda own: steady_in_qutip(3, own), p, 1e-4)

    assert circuit(point) == pytest.approx(steady_in_qutip(3, point), abs=1e-10)
    np.testing.assert_allclose(jax.jit(jax.grad(circuit))(point), slopes(point), atol=1e-7)
    for inner in jax.jacfwd, jax.jacrev:
        found = jax.jit(jax.jacfwd(inner(circuit)))(point)
        np.testing.assert_allclose(found, differences(slopes, point, 1e-3), atol=1e-4)


def test_six_spins_under_torch():
    """The current through an XX chain between two reservoirs is 4γ / (4 + γ²), at any length."""

    def build(rate):
        hamiltonian = qlb.models.heisenberg(6, 0.5, delta=0, ring=False)
        return qlb.Lindbladian(hamiltonian, [qlb.models.raising(0), lower(5)], rates=rate)

    rate = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    current = limit_of(build, X(2) @ Y(3))(rate)
    current.backward()
    assert current.item() == pytest.approx(2 / 5)
    assert rate.grad.item() == pytest.approx(2 * 3 / 25)


def test_a_bath_leads_to_the_gibbs_state_with_its_heat_capacity():
    hamiltonian, couplings = hard_for_trotter.chain_and_couplings()
    energies = hamiltonian.eigenenergies()

    def build(beta):
        jumps = qlb.models.davies(hamiltonian, couplings, lambda w: jax.nn.sigmoid(beta * w))
        return qlb.Lindbladian(hamiltonian, jumps)

    circuit = limit_of(build, qlb.Lindbladian(hamiltonian).observable(hamiltonian))
    weights = np.exp(-energies) / np.exp(-energies).sum()
    mean = weights @ energies
    found = jax.jit(jax.value_and_grad(circuit))(1.0)
    np.testing.assert_allclose(found, [mean, mean**2 - weights @ energies**2], atol=1e-8)


def branching(p):
    """Level 0 decays to level 1 or to level 2, and both are steady."""
    kets = np.eye(4)
    return qlb.Lindbladian(None, [np.outer(kets[k], kets[0]) for k in (1, 2)], rates=[p[0], p[1]])


def test_where_the_limit_is_not_unique_the_state_picks_it():
    circuit = limit_of(branching, qp.Projector([0, 1], [0, 1]), lambda p: qp.RY(p[2], 1))

    def expected(p):
        return jax.numpy.sin(p[2] / 2) ** 2 + jax.numpy.cos(p[2] / 2) ** 2 * p[0] / (p[0] + p[1])

    point = np.array([0.3, 0.8, 0.7])
    for derivative in (lambda f: f), jax.grad, jax.hessian:
        np.testing.assert_allclose(
            derivative(circuit)(point), derivative(expected)(point), atol=1e-9
        )


@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
def test_a_derivative_that_does_not_exist_is_refused(differentiate):
    # However weak, a field mixes the two states that dephasing leaves alone.
    circuit = limit_of(lambda field: qlb.Lindbladian(field * X(0), [Z(0)]), Z(0))
    assert (circuit(0.0), circuit(0.01)) == pytest.approx((1, 0), abs=1e-8)
    with pytest.raises(ValueError, match="limit has no derivative"):
        differentiate(circuit)(0.0)


def test_forward_mode_can_tell_that_a_symmetry_is_kept():
    """The singlet is dark, and the triplet is driven as one spin of length 1."""

    def build(field):
        return qlb.Lindbladian(field * (X(0) + X(1)), [lower(0) + lower(1)])

    def expected(p):
        spin = [qutip.jmat(1, axis) for axis in "x-z"]
        return qutip.expect(spin[2], qutip.steadystate(2 * p[0] * spin[0], [spin[1]])) / 2

    circuit = limit_of(build, Z(0), lambda _: qp.X(0))
    assert circuit(0.4) == pytest.approx(expected([0.4]))
    assert jax.jacfwd(circuit)(0.4) == pytest.approx(
        differences(expected, np.array([0.4]), 1e-5)[0]
    )
    with pytest.raises(ValueError, match="jacfwd"):
        jax.grad(circuit)(0.4)


@pytest.mark.parametrize("detuning", [1, 30, 300, 700, 1e4])
def test_a_slow_mode_is_followed_or_warned_of(detuning, recwarn):
    hopping = qlb.models.heisenberg(3, 0.5, delta=0, ring=False)
    model = qlb.Lindbladian(hopping + detuning * (Z(1) + 2.7 * Z(2)), [lower(0)])
    found = limit_of(lambda: model, Z(2), lambda: qp.BasisState([1, 1, 0], range(3)))()
    has_warned = any(own.category is qlb.AccuracyWarning for own in recwarn)
    assert has_warned == (detuning > 1)
    assert has_warned or found == pytest.approx(-1, abs=1e-8)


def test_a_state_that_oscillates_for_ever_warns():
    model = qlb.Lindbladian(Z(0), [lower(1)])
    assert limit_of(lambda: model, Z(0) + Z(1))() == pytest.approx(0)
    with pytest.warns(qlb.AccuracyWarning, match="does not settle"):
        limit_of(lambda: model, X(0), lambda: qp.H(0))()
    with pytest.warns(qlb.AccuracyWarning, match="does not settle"):
        jax.grad(limit_of(lambda _: model, X(0), lambda angle: qp.RY(angle, 0)))(0.0)


@pytest.mark.parametrize(
    ("device", "tol"), [("lindblad.exact", 1e-10), ("lindblad.variational", 1e-2)]
)
def test_the_other_wires_keep_their_state(device, tol):
    def start():
        qp.RY(0.8, 0)
        qp.CNOT([0, 1])

    circuit = limit_of(lambda: qlb.Lindbladian(X(1), [lower(1)]), Z(0) @ Z(1), start, device)
    assert circuit() == pytest.approx(-np.cos(0.8) / 9, abs=tol)


def test_the_variational_limit_is_measured_on_a_further_device():
    lightning = qp.device("lightning.qubit")

    @qp.qnode(qp.device("lindblad.variational", device=lightning))
    def circuit():
        qp.RY(0.8, 0)
        qlb.evolve(qlb.Lindbladian(X(1), [lower(1)]), np.inf)
        return qp.expval(Z(0) @ Z(1))

    with qp.Tracker(lightning) as tracker:
        assert circuit() == pytest.approx(-np.cos(0.8) / 9, abs=1e-2)
    assert tracker.totals["executions"] > 0


@pytest.mark.parametrize("device", ["lindblad.mixed", "default.mixed", "lightning.qubit"])
def test_devices_that_take_steps_name_compress(device):
    with pytest.raises(ValueError, match="qlb.compress"):
        limit_of(lambda: reference.ising(2), Z(0), device=device)()


def test_what_has_no_limit_here_is_refused():
    with pytest.raises(ValueError, match="depends on time"):
        qlb.evolve(qlb.Lindbladian([(X(0), np.cos)]), np.inf)
    with pytest.raises(ValueError, match="7 spins.*compress"):
        limit_of(lambda: reference.ising(7), Z(0))()
    with pytest.raises(ValueError, match="lindblad.exact"):
        jax.grad(lambda x: qlb.steady_state(qlb.Lindbladian(x * X(0), [lower(0)])).error[0])(1.0)


@pytest.mark.parametrize("drive", [0.0, 0.5])
def test_unused_levels_are_no_further_steady_states(drive):
    a = qutip.destroy(3)

    def build(p):
        return qlb.Lindbladian(p[0] * (a + a.dag()).full() + p[1] * qutip.num(3).full(), [a])

    def expected(p):
        hamiltonian = p[0] * (a + a.dag()) + p[1] * qutip.num(3)
        return qutip.expect(qutip.momentum(3), qutip.steadystate(hamiltonian, [a]))

    point = np.array([drive, 0.2])
    circuit = limit_of(build, build(point).observable(qutip.momentum(3)))
    np.testing.assert_allclose(
        jax.grad(circuit)(point), differences(expected, point, 1e-5), atol=1e-7
    )


def test_an_unused_level_keeps_its_coherence_with_a_dark_one():
    model = qlb.Lindbladian(None, [qutip.destroy(3)])
    circuit = limit_of(lambda _: model, X(0) @ X(1), lambda angle: qp.PauliRot(angle, "YX", [0, 1]))
    np.testing.assert_allclose(jax.value_and_grad(circuit)(0.0), [0, 1], atol=1e-10)


def test_a_mode_that_32_bits_may_have_made_warns(recwarn):
    def build(angle):
        vector = qp.math.stack([qp.math.cos(angle), qp.math.sin(angle)])
        return qlb.Lindbladian(None, [lower(0), qlb.models.raising(1)], vector[:, None] * vector)

    circuit = limit_of(build, Z(0))
    with jax.enable_x64(False):
        found = jax.jit(circuit)(0.9).block_until_ready()
    has_warned = any("64 bits" in str(warning.message) for warning in recwarn)
    assert has_warned or found == pytest.approx(circuit(0.9), abs=1e-5)


def test_a_model_without_terms_keeps_every_state():
    circuit = limit_of(lambda _: qlb.Lindbladian(None, wires=[0]), X(0), lambda x: qp.RY(x, 0))
    np.testing.assert_allclose(jax.value_and_grad(circuit)(0.4), [np.sin(0.4), np.cos(0.4)])
