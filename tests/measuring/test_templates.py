"""The two forms of a circuit, its counts, and Trotter's steps."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qp
import pytest

import pennylane_lindblad as qlb
from benchmarks.judges.spin_chains import on_default_mixed
from tests import channel_cases as cases
from tests.channel_cases import KINDS, with_ancillas

CASES = {"chain": cases.chain(3), "collective": KINDS["superradiance"], "closed": KINDS["closed"]}


@functools.cache
def fitted(name):
    return CASES[name].compress(times=[0, 0.7])


def queued(template, *args, **options):
    return qp.tape.make_qscript(template)(*args, **options)


@pytest.mark.parametrize("ancillas", [["a"], ["a", "b"], [5, 4, 3]])
@pytest.mark.parametrize("name", CASES)
def test_both_forms_give_the_same_state(name, ancillas):
    result = fitted(name)
    state = with_ancillas(functools.partial(result.template, -1), 3, ancillas)
    np.testing.assert_allclose(state, on_default_mixed(result, -1, 3), atol=1e-8)


@pytest.mark.parametrize("name", CASES)
def test_resources_are_what_pennylane_counts(name):
    result = fitted(name)
    one, many = (
        queued(result.template, -1, ancillas=spare).specs["resources"] for spare in ([3], [3, 4, 5])
    )
    gates = one.gate_types
    assert set(gates) <= {"CNOT", "RX", "RY", "RZ", "MidMeasureMP"}
    assert dict(result.resources) == {
        "wires": one.num_allocs,
        "cnots": gates["CNOT"],
        "depth": one.depth,
        "resets": gates.get("MidMeasureMP", 0),
        "parameters": sum(gates.get(name, 0) for name in ("RX", "RY", "RZ")),
    }
    assert many.gate_types == gates and many.depth <= one.depth


def test_channels_of_a_chain_act_on_one_spin_and_gates_on_neighbours():
    for op in queued(fitted("chain").template, -1).operations:
        assert np.ptp(op.wires.labels) <= (op.name == "CNOT")


@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit"])
def test_resets_run_in_a_users_qnode(name):
    result = cases.ring(2).compress(qp.Z(0), times=[0, 0.5])

    @qp.qnode(qp.device(name, wires=["p", "q", "a"]), mcm_method="tree-traversal")
    def circuit():
        result.template(-1, wires=["p", "q"], ancillas=["a"])
        return qp.expval(qp.Z("p"))

    assert circuit() == pytest.approx(result.expect[0, -1], abs=1e-8)
    assert "│0⟩" in qp.draw(circuit)()
    assert qp.draw_mpl(circuit)()[1].patches
    plt.close("all")


def after_trotter(case, steps, ancillas=None):
    def circuit(ancillas=None):
        qp.BasisState(np.array(list(map(int, case.state))), range(case.spins))
        qlb.trotter_steps(case.model(), 0, case.end, steps, ancillas=ancillas)
        return qp.state()

    if ancillas:
        return with_ancillas(lambda ancillas: circuit(ancillas) and None, case.spins, ancillas)
    return qp.QNode(circuit, qp.device("default.mixed", wires=case.spins))()


@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("star", 2),
        ("three spins", 2),
        ("several jumps", 2),
        ("drive", 2),
        ("pair jump", 1.9),
        ("superradiance", 0.9),
    ],
)
def test_trotter_steps_converge_at_their_order(name, order):
    case = KINDS[name]._replace(end=0.6)
    exact = case.exact([0, case.end])[-1]
    coarse, fine = (np.abs(after_trotter(case, steps) - exact).max() for steps in (4, 12))
    assert fine < 1.15 * coarse / 3**order and fine < 0.1
    np.testing.assert_allclose(after_trotter(case, 2, ["a"]), after_trotter(case, 2), atol=1e-10)


def test_trotter_steps_go_on_from_a_fitted_circuit():
    case = KINDS["drive"]
    result = case.compress(times=[0, 1], tol=1e-3)

    @qp.qnode(qp.device("default.mixed", wires=2))
    def circuit():
        result.template(-1)
        qlb.trotter_steps(case.model(), 1, 2, steps=30)
        return qp.state()

    np.testing.assert_allclose(circuit(), case.exact([0, 2])[-1], atol=3e-3)


def test_bad_arguments_are_refused():
    result, model = fitted("chain"), cases.chain(3).model()
    for call, message in (
        (lambda: result.template(2), "2 times"),
        (lambda: result.template(0, wires=[0, 1]), "wires must have 3"),
        (lambda: result.template(0, ancillas=[]), "ancillas"),
        (lambda: result.template(0, ancillas=[2]), "also holds a spin"),
        (lambda: qlb.trotter_steps(model, 1, 0, 3), "before start"),
        (lambda: qlb.trotter_steps(model, 0, 1, 0), "steps must be"),
        (lambda: qlb.trotter_steps(model, 0, 1, 10**9), "above the limit"),
    ):
        with pytest.raises((IndexError, TypeError, ValueError), match=message):
            call()
