"""`trotter` against QuTiP: its steps, its two error estimates, and what it refuses."""

import functools
import itertools
import pathlib

import numpy as np
import pennylane as qp
import pytest
import qiskit.qasm2
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import DensityMatrix, Pauli
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import pennylane_lindblad as qlb
from benchmarks.judges import lattices
from benchmarks.judges.lattices import Lattice, X, Y, Z, decay
from benchmarks.judges.spin_chains import emitted, words_of
from pennylane_lindblad.trotterization import measurement
from pennylane_lindblad.trotterization.patches import Patch
from pennylane_lindblad.trotterization.starts import Start
from tests.channel_cases import depolarising
from tests.chip_cases import Spy, misreading, usage, waiting
from tests.reference import lower

DATA = pathlib.Path(__file__).parents[1] / "data"
ISING_4 = qlb.models.ising(4, ring=False)
may_miss = pytest.mark.filterwarnings("ignore::pennylane_lindblad.AccuracyWarning")


def true_error(case, plan):
    return np.abs(case.circuit_values(plan) - case.exact()).max()


def exactly(case, observables):
    state = case.exact_state()
    return np.array([np.trace(state @ qp.matrix(op, range(case.spins))) for op in observables])


def measured(case, plan, observables, device=None, **options):
    """What was found at the last time, and its true errors."""
    device = device or qp.device("default.mixed", wires=case.spins)
    found = plan.measure(observables, device=device, **{"shots": None} | options)
    return found, np.abs(found.expect[:, -1] - exactly(case, observables))


def all_to_all(spins):
    pairs = itertools.combinations(range(spins), 2)
    terms = [(b - a) ** -0.5 / 2 * X(a) @ X(b) for a, b in pairs]
    return Lattice(qp.sum(*terms, *map(Z, range(spins))), [], "0" * spins, 0.6)


def long_string():
    """A fermion hops over seven modes, which are themselves being driven."""
    hop = qp.jordan_wigner(qp.FermiC(0) * qp.FermiA(8) + qp.FermiC(8) * qp.FermiA(0))
    chain = sum(0.5 * X(j) @ X(j + 1) + 0.5 * Z(j) for j in range(8))
    return Lattice(hop + chain, [], "100000000", 0.7)


WIDE_JUMPS = Lattice(
    ISING_4, [0.4 * Z(0) @ Z(3), 0.3 * X(1) @ Y(3), 0.5 * (lower(0) + lower(2))], "0000", 1
)
KINDS = {
    "2 × 3": lattices.square(2, 3),
    "ladder": lattices.ladder(3),
    "J1–J2": lattices.j1_j2(7, 1),
    "cluster": lattices.cluster(7, 1),
    "echo": lattices.echo(),
    "wide jumps": WIDE_JUMPS,
    "all to all": all_to_all(9),
    "long string": long_string(),
    "one hot spot": Lattice(qlb.models.ising(7, ring=False) + 9 * Y(6), decay(7, 0.5), "0" * 7, 1),
    "nothing happens": Lattice(0 * X(0), [], "10", 1),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_model_meets_tol_and_its_estimate(kind):
    case = KINDS[kind]
    plan = case.plan()
    true = true_error(case, plan)
    assert plan.converged and true <= plan.error[-1] <= 0.01 and plan.steps[0] == 0
    # A word on nine spins is judged as the sum of nine errors, which leaves more to spare.
    assert true > (4e-4 if kind == "long string" else 1e-3) or plan.steps[-1] <= 3


@given(st.integers(0, 10**6), st.integers(2, 4))
def test_random_models_with_drives_and_wide_jumps(seed, spins):
    case = lattices.random_lattice(seed, spins)
    plan = case.plan(tol=0.02)
    assert true_error(case, plan) <= plan.error[-1] <= 0.02


def test_the_echo_takes_a_step_for_each_stretch_and_trotter_steps_warns():
    case = lattices.echo()
    plan = case.plan(tol=1e-3)
    assert plan.steps.tolist() == [0, 3]
    assert measured(case, plan, [X(0)])[0].expect[0, -1] == pytest.approx(0.852, abs=1e-3)
    with pytest.warns(qlb.AccuracyWarning, match="pulse from t = 1 to 1.001 is shorter"):
        qlb.trotter_steps(case.model(), 0, case.end, 4)


@pytest.mark.parametrize(
    ("drive", "warns"),
    [
        (lambda t: 100 * np.exp(-(((t - 0.7) / 0.01) ** 2)), True),
        (lambda t: np.sin(3 * t) + 100 * np.exp(-(((t - 0.7) / 0.01) ** 2)), True),
        (lambda t: 100.0 * (t < 0.01), True),
        (lambda t: 1.0 * (t > 0.01), False),
        (lambda t: 1.0 * (0.5 <= t < 1), False),
        (lambda t: np.sin(3 * t), False),
    ],
)
def test_trotter_steps_warns_of_short_pulses_alone(drive, warns, recwarn):
    qlb.trotter_steps(qlb.Lindbladian([Z(0), (X(0), drive)]), 0, 2, 4)
    assert any("shorter than a step" in str(own.message) for own in recwarn) == warns


def resonant(turns, steps):
    """In each step the field turns a spin whole turns, so the coupling never averages out."""
    field = np.pi * turns * steps
    return Lattice(field * (Z(0) + Z(1) / 2) + X(0) @ X(1) + 0.5 * X(0), decay(2, 0.1), "00", 1)


@may_miss
@pytest.mark.parametrize("extrapolate", [False, True])
@pytest.mark.parametrize(("turns", "steps"), [(1, 4), (2, 10), (14, 10), (6, 2), (4, 1), (0.5, 8)])
def test_steps_in_resonance_with_a_field_do_not_fool_the_errors(turns, steps, extrapolate):
    case = resonant(turns, steps)
    plan = case.plan(steps=steps, extrapolate=extrapolate)
    found, true = measured(case, plan, [Z(0), Y(0), Z(0) @ Z(1), X(0) @ Y(1) + Z(1)])
    assert np.all(true <= found.expect_error[:, -1])
    assert true.max() < 0.01 or not (plan.converged or found.message is None)


def test_tol_is_met_past_a_resonance():
    case = resonant(1, 6)
    plan = case.plan()
    assert true_error(case, plan) <= plan.error[-1] <= 0.01


def test_too_few_steps_warn_and_the_device_shows_it_whatever_was_planned():
    case = lattices.square(2, 2)
    with pytest.warns(qlb.AccuracyWarning, match="Take more steps"):
        plan = case.plan(steps=12, tol=1e-3)
    unplanned = tuple(own._replace(error=0.0) for own in plan._plans)
    plan = qlb.TrotterResult(**vars(plan) | {"_plans": unplanned})
    with pytest.warns(qlb.AccuracyWarning, match="from the circuits themselves"):
        found, true = measured(case, plan, [X(0), Y(0), Z(0), Z(0) @ Y(1), Y(0) @ Y(1)])
    assert 1e-3 < true.max() <= found.expect_error.max() < 2 * true.max()


@pytest.mark.parametrize("kind", ["2 × 3", "wide jumps", "pulse"])
def test_extrapolation_halves_the_steps_and_meets_tol(kind):
    pulse = X(0), lambda t: 8.0 * (0.4 <= t < 0.6)
    case = KINDS.get(kind) or lattices.square(2, 2)._replace(drives=(pulse,), longest_step=0.01)
    plan = case.plan(tol=1e-3, extrapolate=True)
    assert plan.steps[-1] <= case.plan(tol=1e-3).steps[-1] / 2
    found, true = measured(case, plan, [Z(0), Y(1), X(2), Z(0) @ Y(1)])
    assert np.all(true <= found.expect_error[:, -1]) and found.expect_error.max() <= 1e-3
    assert found.resources.jobs == 1


@may_miss
def test_the_stderr_of_an_extrapolation_is_its_spread():
    plan = lattices.square(1, 2, end=0.5).plan(extrapolate=True)
    options = {"device": misreading(), "execution": qlb.Execution(mitigation="readout")}
    runs = [plan.measure(Z(0), shots=200, seed=seed, **options) for seed in range(60)]
    stated = np.sqrt(np.mean([run.stderr[0, -1] ** 2 for run in runs]))
    assert np.std([run.expect[0, -1] for run in runs]) == pytest.approx(stated, rel=0.25)


def test_one_circuit_of_an_extrapolation_warns_when_it_leaves():
    plan = lattices.square(1, 2).plan(extrapolate=True)
    for leave in (
        functools.partial(plan.template, -1),
        functools.partial(plan.to_openqasm, -1),
        functools.partial(plan.counts, device=qp.device("default.mixed"), shots=10),
    ):
        with pytest.warns(qlb.AccuracyWarning, match="only for the extrapolation"):
            leave()


def overturning():
    noise = qp.NoiseModel({qp.noise.op_eq(qp.CNOT): lambda op, **_: qp.RX(0.03, op.wires[1])})
    return qp.add_noise(qp.device("default.mixed"), noise)


DEVICES = {
    "depolarising": lambda: qp.add_noise(qp.device("default.mixed"), depolarising(0.005)),
    "coherent": overturning,
    "misreading": misreading,
}


@pytest.mark.parametrize("most", [2, 8], ids=["cut", "whole"])
@pytest.mark.parametrize("name", DEVICES)
def test_the_devices_bias_is_in_expect_error(name, most, monkeypatch):
    monkeypatch.setattr(measurement, "CLUSTER_SPINS", most)
    case = lattices.square(2, 2, end=1)
    observables = [Z(0), Y(3), Z(0) @ Z(1), Z(1) @ Y(3)]
    with pytest.warns(qlb.AccuracyWarning, match="device's bias"):
        found, true = measured(case, case.plan(), observables, DEVICES[name]())
    assert np.all(true <= found.expect_error[:, -1]) and true.max() > 0.02
    assert found.expect_error.max() < (1.5 if most == 8 else 15) * true.max()


@pytest.mark.parametrize("kind", ["wide jumps", "cluster"])
def test_cut_circuits_show_no_bias_where_there_is_none(kind, monkeypatch):
    monkeypatch.setattr(measurement, "CLUSTER_SPINS", 2)
    case = WIDE_JUMPS._replace(end=0.3) if kind == "wide jumps" else lattices.cluster(4, 0.3)
    unknown = qp.add_noise(qp.device("default.mixed"), qp.NoiseModel({}))
    plan = case.plan()
    found, _ = measured(case, plan, [Z(0), Y(2), X(3)], unknown)
    np.testing.assert_allclose(found.expect_error, np.tile(plan.error, (3, 1)), atol=1e-6)


@may_miss
def test_a_chip_runs_all_circuits_in_one_job(monkeypatch):
    monkeypatch.setattr(measurement, "CLUSTER_SPINS", 2)
    spy, case = Spy(monkeypatch), lattices.square(1, 3, end=0.6)
    options = {"shots": 20_000, "seed": 0, "execution": qlb.Execution(mitigation="readout")}
    found, true = measured(case, case.plan(), [Z(0), Y(2)], waiting(FakeManilaV2), **options)
    assert np.all(true <= found.expect_error[:, -1] + 3 * found.stderr[:, -1])
    assert usage(found.resources) == spy.usage and len(found.job_ids) == 1
    real, cut = (spy.jobs[0][k].count_ops()["cx"] for k in (1, -3))
    assert cut >= real and found.resources.duration > 1e-5


@pytest.mark.parametrize("engine", ["dense", "chain"])
def test_going_on_from_compress(engine):
    case = lattices.square(1, 7)
    short = qlb.compress(case.model(), case.start, [0, 0.6], tol=3e-3, engine=engine)
    plan = qlb.trotter(case.model(), short, [0.6, 2])
    assert plan.cnots[0] == short.cnots[-1] and plan.error[0] >= short.error[-1]
    assert true_error(case, plan) <= plan.error[-1] <= 0.01


@pytest.mark.parametrize("ring", [False, True])
def test_a_long_fit_gives_its_patches_their_reduced_states(ring):
    model = qlb.Lindbladian(qlb.models.ising(11, ring=ring) + 0.5 * Y(1))
    short = qlb.compress(model, "0" * 11, [0, 0.3], tol=0.02)
    start = Start.of_fit(short._circuits[-1], 0, 11, short._chain, short.tol)
    for spins in [0, 1, 2], [4, 6, 9], [0, 1, 10] if ring else [8, 10]:

        @qp.qnode(qp.device("default.qubit"))
        def reduced(spins=spins):
            short.template(-1)
            return qp.density_matrix(spins)

        np.testing.assert_allclose(start.reduced(spins), words_of(reduced()), atol=2e-3)


def test_a_start_that_is_too_rough_or_at_another_time_is_named():
    case = lattices.square(1, 3)
    short = qlb.compress(case.model(), case.start, [0, 1], tol=0.05)
    with pytest.warns(qlb.AccuracyWarning, match="Give compress a third"):
        assert not qlb.trotter(case.model(), short, [1, 2]).converged
    with pytest.warns(UserWarning, match="ends at t = 1, and is taken as the state at"):
        qlb.trotter(case.model(), short, [0, 1], tol=0.2)
    with pytest.raises(ValueError, match="not the model's"):
        qlb.trotter(lattices.square(1, 2).model(), short, [1, 2])


def test_entangled_starts_repeated_times_and_a_results_own_steps():
    model, ghz = lattices.square(1, 3).model(), [qp.H(0), qp.CNOT([0, 1]), qp.CNOT([1, 2])]
    plan = qlb.trotter(model, ghz, [1, 1, 1.5, 1.5, 2])
    exact = qlb.solve(model, ghz, plan.times, tol=1e-4).states
    for i, state in enumerate(exact):
        words = lattices.run_fused(emitted(plan.template, i), 3) - words_of(state)
        assert np.abs(lattices.square(1, 3).judged(words)).max() <= plan.error[i] + 3e-4
    assert qlb.trotter(model, ghz, plan.times, steps=plan.steps).cnots.tolist() == [*plan.cnots]


@pytest.mark.parametrize("extrapolate", [False, True])
def test_a_saved_plan_comes_back_whole(extrapolate, tmp_path):
    plan = WIDE_JUMPS._replace(end=0.3).plan(extrapolate=extrapolate)
    plan.save(tmp_path / "plan")
    loaded = qlb.load(tmp_path / "plan")
    assert (repr(loaded), loaded.resources) == (repr(plan), plan.resources)
    first, second = (measured(WIDE_JUMPS, own, [Z(0) @ Y(3)])[0] for own in (plan, loaded))
    np.testing.assert_equal(vars(first), vars(second))
    assert not hasattr(plan, "expect") and "steps" in plan._repr_html_()


def test_a_file_of_format_3_opens_and_exports():
    plan, case = qlb.load(DATA / "trotter_3.npz"), lattices.square(1, 2)
    state = DensityMatrix(qiskit.qasm2.loads(plan.to_openqasm(-1)))
    miss = state.expectation_value(Pauli("Z"), [0]) - exactly(case, [Z(0)])[0]
    assert abs(miss) <= plan.error[-1] <= 0.01


def test_a_hundred_spins_need_no_state_of_that_size():
    case = lattices.square(10, 10, end=0.2)
    plan = case.plan()
    assert plan.converged and plan.steps[-1] == lattices.square(5, 5, end=0.2).plan().steps[-1]
    assert plan.resources.wires == 101


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": [0, 1e5]}, "steps or more, above the limit of 5,000"),
        ({"steps": 4000}, "CNOTs or more, above the limit of 200,000"),
        ({"steps": 0}, "steps must be"),
        ({"steps": [1, 2, 3]}, "3 entries, but times has 2"),
        ({"extrapolate": "yes"}, "extrapolate must be"),
        ({"tol": 0}, "tol must be"),
    ],
)
def test_bad_requests_are_refused(change, message):
    given = {"model": lattices.square(4, 4).model(), "state": "0" * 16, "times": [0, 1]}
    with pytest.raises((TypeError, ValueError), match=message):
        qlb.trotter(**given | change)


@pytest.mark.parametrize("options", [{}, {"engine": "dense"}, {"engine": "chain"}])
def test_compress_names_trotter_when_it_refuses_a_shape(options):
    with pytest.raises(ValueError, match="qlb.trotter"):
        qlb.compress(lattices.square(3, 4).model(), "0" * 12, [0, 1], **options)


def test_the_work_of_a_plan_for_any_state_is_in_proportion_to_its_times(monkeypatch):
    simulated = []

    def counting(patch, state, circuit, evolve=Patch.evolve, **options):
        simulated.extend(repeats for _, repeats in circuit)
        return evolve(patch, state, circuit, **options)

    def steps_per_time(count):
        simulated.clear()
        model = qlb.Lindbladian(qlb.models.ising(2), qlb.models.decay(2, 0.5))
        qlb.trotter(model, None, np.linspace(0, 2, count))
        return sum(simulated) / count

    monkeypatch.setattr(Patch, "evolve", counting)
    assert 0 < steps_per_time(24) < 1.3 * steps_per_time(6)
