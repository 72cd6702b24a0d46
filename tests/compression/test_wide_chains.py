"""The chain engine on terms that span three spins, and on entangled starts."""

import functools
import pathlib

import numpy as np
import pennylane as qp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pennylane_lindblad as qlb
from benchmarks.compression.wide import dimers, ghz
from benchmarks.judges import lattices, wide_chains
from benchmarks.judges.plain_mps import windows_after
from benchmarks.judges.spin_chains import emitted, run_dense, words_of
from pennylane_lindblad.circuits.blocks import Circuit
from pennylane_lindblad.circuits.mps.line import Chain
from pennylane_lindblad.circuits.preparation import PreparedState
from pennylane_lindblad.compression.chain.target import ChainTarget
from pennylane_lindblad.compression.dense.target import dense_targets
from pennylane_lindblad.model.local.terms import read_terms
from pennylane_lindblad.model.reading.states import to_gates, to_superstate
from tests import channel_cases as cases
from tests.channel_cases import Case, X, Y, Z
from tests.reference import lower

DATA = pathlib.Path(__file__).parents[1] / "data"
TIMES = np.array([0, 0.5])


def random_word(rng, sites):
    return qp.prod(*((X, Y, Z)[rng.integers(3)](site) for site in sites))


def random_model(rng, spins, ring):
    """Terms and jumps on random parts of each three neighbours, whose labels are shuffled."""
    labels = rng.permutation(spins).tolist()
    terms = [rng.uniform(-1, 1) * random_word(rng, [label]) for label in labels]
    jumps = [rng.uniform(0.2, 0.7) * lower(label) for label in labels]
    for first in range(spins if ring else spins - 1):
        pair = [labels[first], labels[(first + 1) % spins]]
        terms.append(rng.uniform(-1, 1) * random_word(rng, pair))
    for first in range(spins if ring else spins - 2):
        a, b, c = (labels[(first + k) % spins] for k in range(3))
        sites = ([a, c], [a, b, c])[rng.integers(2)]
        kind = rng.integers(4) if first else 0
        if kind < 2:
            terms.append(rng.uniform(-1, 1) * random_word(rng, sites))
        elif kind == 2:
            jumps.append(0.3 * qp.sum(*map(lower, sites)))
    return qlb.Lindbladian(qp.sum(*terms), jumps, wires=range(spins))


def terms_of(model):
    return read_terms(model, TIMES, 1e-2, "test")


def ket_of(operations, spins):
    tape = qp.tape.QuantumScript(operations, [qp.state()])
    return qp.execute([tape], qp.device("default.qubit", wires=spins))[0]


def spans(chain, terms):
    """How many places each term covers, found by trying each rotation of a ring."""
    spins = len(chain.order)
    for part in terms.parts:
        places = np.array([chain.order.index(site) for site in part.sites])
        shifts = range(spins) if chain.is_ring else [0]
        yield min(np.ptp((places + shift) % spins) + 1 for shift in shifts)


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(5, 40), st.booleans())
def test_the_order_is_found_whatever_the_labels(seed, spins, ring):
    terms = terms_of(random_model(np.random.default_rng(seed), spins, ring))
    chain = Chain.of(terms)
    assert sorted(chain.order) == list(range(spins)) and max(spans(chain, terms)) <= 3


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(3, 7), st.booleans())
def test_the_two_engines_have_the_same_target(seed, spins, ring):
    rng = np.random.default_rng(seed)
    model = random_model(rng, spins, ring)
    start = [qp.RY(rng.uniform(0, 3), j) for j in range(spins)]
    start += [qp.CNOT(rng.choice(spins, 2, replace=False).tolist()) for _ in range(2)]
    terms = terms_of(model)
    chain = Chain.of(terms)
    circuit = Circuit(PreparedState.of(to_gates(start, model.space)).blocks)
    by_chain = ChainTarget(terms, chain, circuit, [], 1e-3, 256).at(TIMES)
    by_dense = dense_targets(terms, to_superstate(start, model.space), TIMES, 1e-3)
    for found, (words, error) in zip(by_chain, by_dense, strict=True):
        in_order = words.reshape((4,) * spins).transpose(chain.order)
        for first, window in enumerate(found.windows):
            rolled = in_order.transpose(np.roll(range(spins), -first))
            exact = rolled[(..., *[0] * max(spins - 6, 0))].ravel()
            # A window leaves the words that end in I to the one before it.
            own = np.arange(len(exact)) % 4 != 0 if spins > 6 else slice(None)
            assert np.abs(window - exact)[own].max() <= found.error + error + 1e-9 < 1e-3


def hubbard(sites):
    """Mode 2j is spin up on site j, and mode 2j + 1 is spin down."""
    create, destroy = qp.FermiC, qp.FermiA
    hops = [create(k) * destroy(k + 2) + create(k + 2) * destroy(k) for k in range(2 * sites - 2)]
    numbers = [create(k) * destroy(k) for k in range(2 * sites)]
    repulsion = [2 * numbers[k] * numbers[k + 1] for k in range(0, 2 * sites, 2)]
    hamiltonian = qp.jordan_wigner(functools.reduce(lambda a, b: a + b, hops + repulsion))
    jumps = [0.3 * Z(k) for k in range(2 * sites)]
    return Case(2 * sites, hamiltonian, jumps, "100110"[: 2 * sites], 0.3)


def as_case(lattice):
    return Case(lattice.spins, lattice.hamiltonian, lattice.jumps, lattice.start, lattice.end)


CLUSTER_RING = sum(Z(j) @ X((j + 1) % 6) @ Z((j + 2) % 6) + 0.5 * X(j) for j in range(6))
WIDE = {
    "J1-J2": as_case(lattices.j1_j2(5, end=0.6)),
    "cluster": as_case(lattices.cluster(6, end=0.6)),
    "cluster ring": Case(6, CLUSTER_RING, cases.decay(6, 0.2), "010101", 0.3),
    "ladder": as_case(lattices.ladder(3, end=0.4)),
    "Hubbard": hubbard(3),
    "collective jump": cases.chain(4, 0.4)._replace(jumps=[0.5 * (lower(1) + lower(2) + lower(3))]),
    "jump with a gap": cases.chain(4, 0.4)._replace(jumps=[lower(0) @ lower(2), 0.5 * Z(3)]),
    "driven": cases.chain(4, 0.6)._replace(
        drive=(X(0) @ Y(1) @ Z(2) + Y(1) @ Z(2) @ X(3), lambda t: np.sin(3 * t))
    ),
}


@pytest.mark.parametrize("name", WIDE)
def test_each_kind_of_wide_chain(name):
    WIDE[name].check(WIDE[name].compress(engine="chain"))


def test_shuffled_wires_give_a_circuit_of_about_the_same_length():
    case = WIDE["cluster"]
    labels = dict(enumerate([3, 0, 5, 1, 4, 2]))
    shuffled = Case(
        6,
        qp.map_wires(case.hamiltonian, labels),
        [qp.map_wires(jump, labels) for jump in case.jumps],
        "".join(bit for _, bit in sorted(zip(labels.values(), case.state, strict=True))),
        case.end,
    )
    result = shuffled.compress(engine="chain")
    shuffled.check(result)
    assert result.cnots[-1] <= 1.2 * case.compress(engine="chain").cnots[-1]


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_words_that_share_clifford_gates_keep_their_product(seed):
    rng = np.random.default_rng(seed)
    words = []
    for first in rng.integers(3, size=12).tolist():
        word = random_word(rng, range(first, first + 3))
        if all(qp.is_commuting(word, other) for other in words):
            words.append(word)
    hamiltonian = qp.dot(rng.uniform(-1, 1, len(words)), words)
    model = qlb.Lindbladian(hamiltonian, wires=range(5))
    tape = qp.tape.make_qscript(qlb.trotter_steps)(model, 0, 1, steps=1)
    found = qp.matrix(tape, wire_order=range(5))
    exact = qp.matrix(qp.exp(hamiltonian, -1j), wire_order=range(5))
    assert abs(np.trace(found.conj().T @ exact)) == pytest.approx(32)


def test_a_layer_of_cluster_terms_takes_two_cnots_a_spin():
    model = qlb.Lindbladian(sum(Z(j) @ X(j + 1) @ Z(j + 2) for j in range(18)))
    tape = qp.tape.make_qscript(qlb.trotter_steps)(model, 0, 1, steps=1, ancillas=[20])
    assert sum(op.name == "CNOT" for op in tape.operations) == 2 * 19


def cluster_state(spins):
    return [*map(qp.H, range(spins)), *(qp.CZ([j, j + 1]) for j in range(spins - 1))]


STARTS = {
    "GHZ": ghz(6),
    "GHZ by fan-out": [qp.H(0), *(qp.CNOT([0, j]) for j in range(1, 6))],
    "dimers": dimers(6),
    "dimers as kets": [qp.StatePrep([0, 0.6, 0.8j, 0], [j, j + 1]) for j in (0, 2, 4)],
    "cluster state": cluster_state(6),
    "template": [qp.BasicEntanglerLayers([[0.3, 1.1, 0.7]], [1, 2, 3]), qp.Toffoli([1, 2, 4])],
}


@pytest.mark.parametrize("name", STARTS)
def test_each_kind_of_entangled_start(name):
    case = cases.chain(6, 0.3)._replace(state=ket_of(STARTS[name], 6))
    case.check(qlb.compress(case.model(), STARTS[name], [0, case.end], engine="chain"))


def test_an_entangled_start_may_be_a_ket_or_hold_a_channel():
    case = cases.chain(3, 0.3)._replace(state=np.kron(cases.ghz(2), [1, 0]))
    case.check(case.compress(engine="chain"))
    noisy = [*ghz(2), qp.PhaseFlip(0.5, 0)]
    case = case._replace(state=np.kron(np.diag([0.5, 0, 0, 0.5]), np.diag([1, 0])))
    case.check(qlb.compress(case.model(), noisy, [0, case.end], engine="chain"))


def decayed_ghz(rate, t):
    """⟨Z⟩ and ⟨Z Z⟩ of any spins, when each decays on its own from |0⟩ to |1⟩."""
    from_zero = 2 * np.exp(-rate * t) - 1
    return (from_zero - 1) / 2, (from_zero**2 + 1) / 2


def test_a_ghz_ring_keeps_its_correlations_across_the_seam():
    spins = 20
    hamiltonian = sum(Z(j) @ Z((j + 1) % spins) for j in range(spins))
    model = qlb.Lindbladian(0.2 * hamiltonian, qlb.models.decay(spins, 0.5))
    result = qlb.compress(model, ghz(spins), [0, 0.1], [Z(0), Z(spins - 1) @ Z(0)])
    assert result.converged
    assert np.abs(result.expect[:, -1] - decayed_ghz(0.5, 0.1)).max() <= result.error[-1]


@pytest.mark.filterwarnings("ignore::pennylane_lindblad.AccuracyWarning")
def test_a_branch_of_a_long_ghz_state_is_never_lost_in_silence():
    """The branch that decays ends with 10⁻⁶ of the other's norm, and half of the probability."""
    spins = 70
    model = qlb.Lindbladian(None, qlb.models.decay(spins, 1.0))
    result = qlb.compress(model, ghz(spins), [0, 0.7], [Z(35), Z(35) @ Z(36)])
    exact = np.transpose([decayed_ghz(1.0, t) for t in result.times])
    assert np.all(np.abs(result.expect - exact) <= result.error)
    assert result.converged == (len(result.times) == 2 and result.error.max() <= 1e-2)


@pytest.mark.slow
def test_a_long_uniform_chain_from_dimers_by_a_plain_simulation_of_its_gates():
    spins = 26
    peer = wide_chains.j1_j2(spins)
    peer.chain = peer.chain._replace(end=0.25)
    result = qlb.compress(peer.chain.model(), dimers(spins), [0, 0.25])
    start = list(emitted(result.template, 0))
    rough, fine = (
        windows_after([*start, *peer.steps(peer.orders[0], n)], "0" * spins, 32) for n in (2, 4)
    )
    fitted = windows_after(emitted(result.template, -1), "0" * spins, 32)
    assert np.abs(fitted - (4 * fine - rough) / 3).max() <= result.error[-1] <= 1e-2
    assert result.cnots[0] == spins // 2


@pytest.mark.filterwarnings("ignore::pennylane_lindblad.AccuracyWarning")
@pytest.mark.parametrize(("name", "bond"), [("Ladder", 16), ("Cluster", 8), ("J1-J2", 6)])
def test_a_starved_bond_dimension_never_hides_its_error(name, bond):
    case = as_case(wide_chains.MODELS[name](6).chain)
    result = case.compress(times=[0, 0.1, 0.2, 0.4, 2], engine="chain", max_bond=bond, tol=0.1)
    assert 1 < len(result.times) < 5 and f"outgrows max_bond={bond}" in result.message
    fitted = run_dense(emitted(result.template, -1), "0" * 6)
    exact = words_of(case.exact([0, result.times[-1]])[-1])
    assert np.abs(fitted - exact).max() <= result.error[-1]


def test_a_start_that_outgrows_the_bond_dimension_stops_at_once():
    start = [op for j in range(3) for op in (qp.H(j), qp.CNOT([j, j + 3]))]
    with pytest.warns(qlb.AccuracyWarning, match="by t = 0 the entanglement outgrows"):
        result = qlb.compress(cases.chain(6).model(), start, [0, 1], engine="chain", max_bond=8)
    assert not result.converged and len(result.times) == 0


def test_noise_falls_on_the_gates_of_wide_terms_and_of_the_start():
    spins = 11
    model = qlb.Lindbladian(0.1 * Z(4) @ Z(6) + 0.1 * X(4) @ X(5) @ X(6), wires=range(spins))
    start = [qp.H(0), qp.CNOT([0, 9])]
    noise = cases.depolarising(0.004)
    result = qlb.compress(model, start, [0], [Z(0) @ Z(9)], noise=noise, tol=0.05)
    assert result.expect[0, 0] == pytest.approx(1 - 0.004)


def test_a_saved_result_is_judged_as_the_same_chain(tmp_path):
    model = qlb.Lindbladian(CLUSTER_RING)
    result = qlb.compress(model, ghz(6), [0], engine="chain")
    result.save(tmp_path / "ring.npz")
    chain = qlb.load(tmp_path / "ring.npz")._chain
    assert chain == result._chain and chain.is_wide and chain.has_long_correlations


def test_a_wide_chain_of_format_3_opens_and_is_measured():
    result = qlb.load(DATA / "compressed_3_wide.npz")
    assert result._chain.is_wide and result._chain.has_long_correlations
    case = WIDE["J1-J2"]._replace(state=cases.ghz(5), end=0.3)
    case.check(result)
    found = result.measure([Z(0) @ Z(2)], device=qp.device("default.mixed"), shots=None)
    np.testing.assert_allclose(found.expect, result.expect, atol=1e-3)


def test_a_checkpoint_knows_its_circuit_of_a_start(tmp_path):
    model = cases.chain(12).model()
    options = {"checkpoint": tmp_path / "run.npz"}
    first = qlb.compress(model, ghz(12), [0], **options)
    assert qlb.compress(model, ghz(12), [0], **options).cnots == first.cnots == 11
    with pytest.raises(ValueError, match="initial state"):
        qlb.compress(model, dimers(12), [0], **options)


def test_a_product_is_the_same_start_however_its_gates_are_grouped():
    model = cases.chain(12).model()
    together = qp.AngleEmbedding([0.4, 0.5], [0, 1], rotation="Y")
    wide = qp.AngleEmbedding([0.4] * 12, range(12), rotation="Y")
    for start in together, wide:
        result = qlb.compress(model, start, [0], [Z(0)])
        assert result.cnots == 0 and result.expect == pytest.approx(np.cos(0.4))


def ising(spins):
    return qlb.models.ising(spins, ring=False)


@pytest.mark.parametrize(
    ("hamiltonian", "jumps", "message"),
    [
        (ising(40) + X(3) @ Y(20), [], r"X\(3\) @ Y\(20\) reaches too far"),
        (ising(40) + X(13) @ Y(18), [], r"X\(13\) @ Y\(18\) reaches too far"),
        (qlb.models.ising(40) + X(3) @ Y(20), [], r"X\(3\) @ Y\(20\) reaches too far"),
        (lattices.j1_j2(40).hamiltonian + X(7) @ X(10), [], r"X\(7\) @ X\(10\) reaches"),
        (lattices.ladder(20).hamiltonian + Y(8) @ Y(12), [], r"Y\(8\) @ Y\(12\) reaches"),
        (ising(40) + X(3) @ Y(4) @ Z(5) @ X(6), [], r"Z\(5\) @ X\(6\) acts on 4 spins"),
        (ising(40), [lower(9) + lower(22)], r"the jump on wires \[9, 22\] reaches"),
        (ising(40), [qp.sum(*map(lower, range(4)))], r"the jump on wires \[0, 1, 2, 3\] acts"),
    ],
)
def test_a_term_of_longer_range_is_refused_by_name(hamiltonian, jumps, message):
    with pytest.raises(ValueError, match=message + ".*qlb.trotter"):
        qlb.compress(qlb.Lindbladian(hamiltonian, jumps), "0" * 40, [0, 1])


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (ghz(12) * 40, "gates cross 440 bonds"),
        ([*ghz(12), qp.StatePrep([0, 1], 0)], "already in use"),
        ([*ghz(12), qp.CNOT([0, 50])], "50"),
        ([*ghz(12), qp.QubitUnitary(np.ones((2, 2)), 0)], "not unitary"),
        ([*ghz(12), qp.BitFlip(0.1, 0)], "joins 12 spins"),
    ],
)
def test_a_start_that_is_no_shallow_circuit_is_refused(start, message):
    with pytest.raises(ValueError, match=message):
        qlb.compress(cases.chain(12).model(), start, [0, 1])
