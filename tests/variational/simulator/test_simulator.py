import concurrent.futures

import jax
import numpy as np
import pennylane as qp
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import pennylane_lindblad as qlb
from pennylane_lindblad.model.reading.states import to_superstate
from pennylane_lindblad.variational.ansatz.gates import Generator, Rotation
from pennylane_lindblad.variational.simulator.estimator import Simulator
from tests import reference as ref

LETTER = dict(zip("IXYZ", ref.PAULI, strict=True))


def word(letters, spins):
    matrix = np.eye(1)
    for site in range(spins):
        matrix = np.kron(matrix, LETTER[letters.get(site, "I")])
    return matrix


def dense_state(ansatz, params, density):
    """Apply each gate by its definition, with matrix exponentials."""
    spins, basis = ansatz.num_spins, ref.pauli_basis(ansatz.num_spins)
    vector = ref.superstate(density)
    for site, param, matrix in ansatz.dampings:
        gate = scipy.linalg.expm(params[param] * np.array(matrix))
        vector = np.kron(np.kron(np.eye(4**site), gate), np.eye(4 ** (spins - 1 - site))) @ vector
    for (sites, left, right), param, weight in ansatz.rotations:
        p, q = (word(dict(zip(sites, side, strict=True)), spins) for side in (left, right))
        generator = np.einsum("aij,bji->ab", basis, -1j * (p @ basis @ q - q @ basis @ p)).real
        vector = scipy.linalg.expm(weight * params[param] * generator) @ vector
    return vector / np.linalg.norm(vector)


def dense_mclachlan(ansatz, params, density, liouvillian):
    steps = 1e-5 * np.eye(len(params))
    ends = [[dense_state(ansatz, params + s * d, density) for d in steps] for s in (1, -1)]
    tangents = np.subtract(*ends) / 2e-5
    return tangents @ tangents.T, tangents @ liouvillian.real @ dense_state(ansatz, params, density)


def random_ansatz(rng, spins, gates, params):
    rotations = []
    while len(rotations) < gates:
        sites = rng.choice(spins, rng.integers(1, spins + 1), replace=False).tolist()
        generator, _ = Generator.ordered({j: tuple(rng.choice(list("IXYZ"), 2)) for j in sites})
        if generator.left != generator.right:
            rotations.append(Rotation(generator, int(rng.integers(params)), rng.normal()))
    return qlb.Ansatz(spins, tuple(rotations), (0.0,) * params)


@given(seed=st.integers(0, 10**6), spins=st.integers(1, 2), adjoint=st.booleans())
def test_random_circuits_match_matrix_exponentials(seed, spins, adjoint):
    rng = np.random.default_rng(seed)
    hamiltonian, jump = ref.random_matrix(rng, 2**spins, True), ref.random_matrix(rng, 2**spins)
    density = ref.random_density_matrix(rng, 2**spins)
    ansatz, params = random_ansatz(rng, spins, 20, 7), rng.normal(size=7)
    exact = ref.liouvillian(hamiltonian, [jump], spins)
    model = qlb.Lindbladian(hamiltonian, jump)
    found = qlb.mclachlan(model, density, ansatz, params, adjoint=adjoint)
    wanted = dense_mclachlan(ansatz, params, density, exact.T if adjoint else exact)
    for one, other in zip(found, wanted, strict=True):
        assert one.dtype == np.float64
        np.testing.assert_allclose(one, other, atol=1e-6)


@pytest.mark.parametrize("tied", [False, True])
def test_first_open_layer_is_the_non_unitary_gate(tied):
    model = ref.ising(2)
    ansatz = qlb.TrotterAnsatz(model, 3, tied)
    params = np.random.default_rng(1).normal(size=ansatz.num_params) / 2
    hamiltonian, jumps = ref.ising_terms(2)
    exact = ref.liouvillian(hamiltonian, [0.5**0.5 * jump for jump in jumps], 2)
    density = np.kron(np.diag([1, 0]), np.full((2, 2), 0.5))
    found = qlb.mclachlan(model, "0+", ansatz, params)
    for one, other in zip(found, dense_mclachlan(ansatz, params, density, exact), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-6)


@pytest.mark.parametrize("spins", [2, 5])
def test_lanes_and_the_backward_pass_agree_with_differences(spins):
    model, rng = ref.ising(spins), np.random.default_rng(2)
    ansatz = qlb.TrotterAnsatz(model, 3)
    with jax.enable_x64(True):
        simulator = Simulator.build(
            model.liouvillian(), to_superstate("0" * spins, model.space), ansatz
        )
        active = np.arange(simulator.width) < ansatz.num_params
        params, state = rng.normal(size=simulator.width) * active / 3, simulator.circuit.state
        steps = 1e-5 * np.eye(simulator.width)
        slopes = np.array([state(params + d) - state(params - d) for d in steps]) / 2e-5
        metric = simulator.geometry(params, np.ones(1), active).metric
        target = simulator.target(params / 2, np.full((1, 1), 0.1), 2)
        gradient = simulator.overlap_gradient(params, target, active)
        np.testing.assert_allclose(metric, slopes @ slopes.T, atol=1e-5)
        np.testing.assert_allclose(gradient, slopes @ np.asarray(target.handle), atol=1e-6)


def test_repeated_calls_share_nothing_but_their_tables():
    hamiltonian, jumps = ref.ising_terms(2)
    model = qlb.Lindbladian([hamiltonian, (qp.Y(0), np.sin)], jumps)
    ansatz, density = qlb.TrotterAnsatz(model, 2), np.diag([0.0, 1, 0, 0])
    points = np.random.default_rng(3).normal(size=(4, ansatz.num_params))

    def call(k):
        return qlb.mclachlan(model, "01", ansatz, points[k % 4], t=k % 4)

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        found = list(pool.map(call, range(200)))
    for k, params in enumerate(points):
        exact = ref.liouvillian(hamiltonian + np.sin(k) * qp.Y(0), jumps, 2)
        for part, wanted in enumerate(dense_mclachlan(ansatz, params, density, exact)):
            assert np.abs([pair[part] - wanted for pair in found[k::4]]).max() < 1e-6


@pytest.mark.parametrize(
    ("params", "text"),
    [([1j, 0], "real numbers"), ([np.nan, 0], "NaN"), (np.zeros(3), r"shape \(2,\)")],
)
def test_mclachlan_refuses_bad_parameters(params, text):
    model = ref.ising(2, None)
    with pytest.raises((TypeError, ValueError), match=f"params .*{text}"):
        qlb.mclachlan(model, "00", qlb.TrotterAnsatz(model, 1), params)


def test_commuting_terms_share_a_parameter():
    closed, damped = ref.ising(3, None), ref.ising(3)
    assert qlb.TrotterAnsatz(closed, 4).num_params == 8
    assert qlb.TrotterAnsatz(closed, 4, tied=True).num_params == 2
    assert qlb.TrotterAnsatz(damped, 2).num_params == 5 + 7


def test_too_many_spins_are_refused():
    model = qlb.Lindbladian(qp.sum(*(qp.X(j) for j in range(11))))
    with pytest.raises(ValueError, match="11 spins, above the limit of 10"):
        qlb.solve(model, "0" * 11, [0, 1])
