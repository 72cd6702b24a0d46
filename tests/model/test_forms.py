"""Every accepted form of an operator or a state means the same thing."""

import functools
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pennylane as qp
import pytest
import qutip
import scipy.sparse
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import pennylane_lindblad as qlb
from pennylane_lindblad.model.algebra.pauli import coeffs_to_matrix
from pennylane_lindblad.model.reading.states import to_superstate
from tests.reference import distance, evolve, liouvillian, lower, random_matrix

LABELS = st.one_of(st.integers(-5, 99), st.text("ab$_", min_size=1), st.sampled_from([0.5, -1.5]))
SWAP = qp.matrix(qp.SWAP([0, 1]))


def decomposed(matrix, wires, **options):
    return qp.pauli_decompose(matrix, wire_order=wires, check_hermitian=False, **options)


def hermitian_parts(matrix, wires):
    real, imaginary = (matrix + matrix.conj().T) / 2, (matrix - matrix.conj().T) / 2j
    return qp.Hermitian(real, wires) + 1j * qp.Hermitian(SWAP @ imaginary @ SWAP, wires[::-1])


FORMS = [
    lambda matrix, wires: matrix,
    lambda matrix, wires: matrix.tolist(),
    lambda matrix, wires: jnp.array(matrix),
    lambda matrix, wires: scipy.sparse.csr_matrix(matrix),
    lambda matrix, wires: scipy.sparse.coo_array(matrix),
    lambda matrix, wires: qutip.Qobj(matrix),
    lambda matrix, wires: qutip.Qobj(matrix, dims=[[2, 2], [2, 2]]).to("csr"),
    lambda matrix, wires: qp.SparseHamiltonian(scipy.sparse.csr_matrix(matrix), wires),
    decomposed,
    functools.partial(decomposed, pauli=True),
    hermitian_parts,
]
STATES = [
    lambda ket, wires: ket,
    lambda ket, wires: ket[:, None],
    lambda ket, wires: np.outer(ket, ket.conj()),
    lambda ket, wires: qutip.Qobj(ket, dims=[[2, 2], [1]]),
    lambda ket, wires: qp.StatePrep(SWAP @ ket, wires[::-1]),
    lambda ket, wires: qp.QubitDensityMatrix(np.outer(ket, ket.conj()), wires),
]


@settings(max_examples=2, phases=[Phase.generate])
@given(
    st.integers(0, 2**32),
    st.lists(LABELS, min_size=2, max_size=2, unique=True),
    st.randoms(use_true_random=True),
)
def test_one_model_in_every_form_gives_one_answer(seed, wires, random):
    rng = np.random.default_rng(seed)
    hamiltonian, jump, observable = (random_matrix(rng, 4, k == 0) for k in range(3))
    ket = np.linalg.qr(random_matrix(rng, 4))[0][0]
    times = [0, 0.3]
    exact = evolve(hamiltonian, [jump], ket, times)
    generator = liouvillian(hamiltonian, [jump], 2)

    # Each form takes each role once, among others that are drawn at random.
    roles = [random.sample(FORMS, len(FORMS)) for _ in range(3)]
    for k, forms in enumerate(zip(*roles, strict=True)):
        pairs = zip(forms, (hamiltonian, jump, observable), strict=True)
        h, j, o = (form(matrix, wires) for form, matrix in pairs)
        model = qlb.Lindbladian(h, [j], wires=wires)
        np.testing.assert_allclose(
            model.superoperator().sparse_matrix(range(4)).toarray(), generator, atol=1e-6
        )
        result = qlb.solve(model, STATES[k % len(STATES)](ket, wires), times, o, tol=1e-3)
        assert distance(result.states, exact).max() <= 1e-3
        values = np.einsum("ij,tji->t", observable, result.states)
        np.testing.assert_allclose(result.expect[0], values, atol=1e-6)


def test_the_order_of_wires():
    assert qlb.Lindbladian(qp.X(5) + qp.Z(np.int64(2))).wires.tolist() == [2, 5]
    assert qlb.Lindbladian(qp.X("b") + qp.Z(0), lower("a")).wires.tolist() == ["b", 0, "a"]
    assert qlb.Lindbladian(qp.X(1), np.eye(4)).wires.tolist() == [0, 1]
    assert qlb.Lindbladian(qp.X(1), wires=[7, 1]).wires.tolist() == [7, 1]


def test_tuples_as_labels():
    a, b = ("a", 0), ("a", 1)
    model = qlb.Lindbladian(qp.X([a]), qlb.models.decay([a]))
    exact = liouvillian(qp.X(0), [lower(0)], 1)
    np.testing.assert_allclose(qp.matrix(model.superoperator([a, b]), [a, b]), exact, atol=1e-12)
    state = density_matrix(qp.BasisState([1], [a]), model)
    np.testing.assert_allclose(state, np.diag([0, 1]), atol=1e-12)


def density_matrix(state, model):
    superstate = to_superstate(state, model.space)
    matrix = coeffs_to_matrix(superstate.vector() * superstate.norm) / 2 ** (model.num_spins / 2)
    return model.space.restrict(matrix)


@pytest.mark.parametrize(
    "state",
    [
        "1+",
        ["1", "+"],
        [[0, 1], np.ones((2, 2)) / 2],
        np.array([[0, 1], [0.5**0.5, 0.5**0.5]], dtype=np.float32),
        (qutip.basis(2, 1), "+"),
        [qp.X("a"), qp.Hadamard("b")],
        [qp.BasisState([0, 1], ["b", "a"]), qp.RY(np.pi / 2, "b")],
        [qp.Hadamard("b"), qp.BitFlip(1.0, "a")],
        scipy.sparse.csc_array(np.array([[0], [0], [1], [1]]) / 2**0.5),
    ],
)
def test_forms_of_a_product_state(state):
    model = qlb.Lindbladian(None, wires=["a", "b"])
    exact = np.kron(np.diag([0, 1]), np.ones((2, 2)) / 2)
    np.testing.assert_allclose(density_matrix(state, model), exact, atol=1e-7)


@pytest.mark.parametrize("dims", [[3, 2], [2, 3], [3, 3], [2, 4]])
def test_subsystems(dims):
    model = qlb.Lindbladian(qutip.tensor([qutip.num(size) for size in dims]))
    levels = [size - 1 for size in dims]
    kets = [qutip.basis(size, level) for size, level in zip(dims, levels, strict=True)]
    whole = qutip.tensor(kets)
    assert model.dimension == np.prod(dims)
    for state in ("".join(map(str, levels)), kets, whole, whole.proj(), whole.full()):
        np.testing.assert_allclose(density_matrix(state, model), whole.proj().full(), atol=1e-12)


@pytest.mark.parametrize("operator", [qp.X(0), [[0, 1], [1, 0]], qutip.sigmax()])
@pytest.mark.parametrize("factor", [2, np.float32(2), jnp.array(2.0)])
def test_a_number_as_a_coefficient(operator, factor):
    model = qlb.Lindbladian([qp.Z(0), (operator, factor)])
    exact = liouvillian(qp.Z(0) + 2 * qp.X(0), [], 1)
    np.testing.assert_allclose(qp.matrix(model.superoperator(), [0, 1]), exact, atol=1e-12)


def test_a_model_keeps_its_own_copy():
    matrix, rates = np.array([[0, 1], [1, 0]], dtype=complex), np.array([0.25])
    model = qlb.Lindbladian(matrix, [matrix], rates)
    exact = liouvillian(matrix, [matrix / 2], 1)
    matrix[:], rates[:] = 0, 0
    np.testing.assert_allclose(qp.matrix(model.superoperator(), [0, 1]), exact, atol=1e-12)


def test_nothing_is_left_in_a_qnode():
    with qp.queuing.AnnotatedQueue() as queue:
        pulse = qp.dot([2.0, lambda p, t: t], [qp.Z(0), qp.X(0)])
        hamiltonian = [qp.X(0) + qp.Z(0), (qp.Y(0), np.cos), (qp.Hadamard(0), 2), pulse]
        jumps = [lower(0), qp.Projector([0], 0), *qlb.models.thermal(1, occupation=1)]
        model = qlb.Lindbladian([*hamiltonian, qlb.models.ising(1)], jumps)
        model.superoperator(t=0.0)
        result = qlb.solve(model, [qp.RY(0.3, 0)], [0, 0.1], qp.Z(0))
        assert result.resources.wires == 2
        template = result.template(-1)
    assert queue.queue == [template]


def test_html_shows_labels_as_text():
    label = "<script>&"
    model = qlb.Lindbladian(qp.X(label))
    for page in (model._repr_html_(), qlb.solve(model, "0", [0], qp.Z(label))._repr_html_()):
        assert "<script>" not in page and "&lt;script&gt;&amp;" in page


SETTINGS = """
import os, sys, warnings
import diffrax, equinox, jax, numpy as np, optax, pennylane as qp, scipy.sparse

def settings():
    return (dict(jax.config.values), dict(os.environ), list(warnings.filters), np.geterr(),
            np.get_printoptions(), np.random.get_state()[1].tolist(),
            qp.decomposition.enabled_graph(),
            {"matplotlib.pyplot", "qutip", "distributed"} & set(sys.modules))

before = settings()
import pennylane_lindblad as qlb
qlb.Lindbladian([(qp.X(0), np.cos)], qlb.models.decay(1)).superoperator(t=1.0)
assert settings() == before
"""


def test_importing_changes_no_global_setting():
    child = subprocess.run([sys.executable, "-c", SETTINGS], capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
