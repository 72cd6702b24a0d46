"""Each form that `mesolve` takes gives `mesolve`'s answer, or is refused with the reason."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp
import pytest
import qutip
import scipy.interpolate
from hypothesis import given, settings
from hypothesis import strategies as st
from qutip import QobjEvo, coefficient, lindblad_dissipator, liouvillian
from qutip.piqs.piqs import Dicke

import pennylane_lindblad as qlb
from tests import reference as ref

pytestmark = pytest.mark.filterwarnings("ignore:.*compilation of string coeff")

X, Y, Z, S = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.sigmam()
TIMES = np.linspace(0, 2, 5)
KNOTS = np.linspace(0, 2, 801)
EARLY = {"A": 0.5}


def wave(t, A):
    return A * np.cos(t)


def wave_of_dict(t, args):
    return args["A"] * np.cos(t)


def wave_of_keywords(t, **args):
    return args["A"] * np.cos(t)


def coefficients(late):
    """A cos t in every form. Those that can take `args` are built with another A."""
    samples = wave(KNOTS, late)
    return {
        "function": wave,
        "function of a dict": wave_of_dict,
        "function of keywords": wave_of_keywords,
        "string": "A * cos(t)",
        "coefficient": coefficient(wave, args=EARLY),
        "coefficient of a dict": coefficient(wave_of_dict, args=EARLY),
        "coefficient of a string": coefficient("A * cos(t)", args=EARLY),
        "product": coefficient("A + 0 * t", args=EARLY) * coefficient(lambda t: np.cos(t)).conj(),
        "samples": coefficient(samples, tlist=KNOTS),
        "PPoly": scipy.interpolate.PPoly(scipy.interpolate.CubicSpline(KNOTS, samples).c, KNOTS),
        "BSpline": scipy.interpolate.make_interp_spline(KNOTS, samples),
    }


def operators(first, second, late):
    """first + A cos(t) · second in every form."""

    def whole(t, A):
        return first + wave(t, A) * second

    forms = {name: [first, [second, f]] for name, f in coefficients(late).items()}
    return forms | {
        "QobjEvo": QobjEvo([first, [second, wave]], args=EARLY),
        "arithmetic": first + second * coefficient(wave, args=EARLY),
        "operator function": whole,
        "operator function of a dict": lambda t, args: whole(t, args["A"]),
        "operator function in a list": [lambda t, A: wave(t, A) * second, first],
        "QobjEvo of a function": QobjEvo(whole, args=EARLY),
        "QobjEvo of a function, twice adjoint": (2 * QobjEvo(whole, args=EARLY)).dag().dag() / 2,
    }


def assert_as_mesolve(hamiltonian, jumps, args=None, times=TIMES, judged=None):
    model = qlb.Lindbladian(hamiltonian, jumps, args=args)
    start = qutip.Qobj(np.eye(model.dimension)[0], dims=[list(model.space.dims), [1]])
    hamiltonian, jumps = judged or (hamiltonian, jumps)
    exact = qutip.mesolve(hamiltonian, start, times, jumps, args=args, options=ref.TIGHT)
    result = qlb.solve(model, start, times, tol=1e-3)
    true = ref.distance(
        result.states, [qutip.ket2dm(s).full() if s.isket else s.full() for s in exact.states]
    )
    assert np.all(true <= result.error + 1e-8)
    return result


FORMS = list(operators(X, Z, 1))


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=2)
@given(seed=st.integers(0, 10**6), late=st.floats(1, 2))
def test_a_random_driven_model_in_each_form(form, seed, late):
    rng = np.random.default_rng(seed)
    h0, h1, l0, l1 = (qutip.Qobj(ref.random_matrix(rng, 2, k < 2)) for k in range(4))
    hamiltonians, jumps = operators(h0, h1, late), operators(l0 / 2, l1 / 2, late)
    plain = "function" if form == "PPoly" else form  # QuTiP cannot square a PPoly for a jump.
    judged = hamiltonians[plain], [jumps[plain]]
    assert_as_mesolve(hamiltonians[form], [jumps[form]], {"A": late, "unused": 0}, judged=judged)


@pytest.mark.parametrize("form", ["function", "string", "coefficient", "samples", "QobjEvo"])
@settings(max_examples=2)
@given(seed=st.integers(0, 10**6), late=st.floats(1, 2))
def test_a_random_driven_superoperator_in_each_form(form, seed, late):
    rng = np.random.default_rng(seed)
    h0, h1, l0, l1 = (qutip.Qobj(ref.random_matrix(rng, 2, k < 2)) for k in range(4))
    hamiltonian, jump = (
        QobjEvo(operators(*pair, late)[form], args=EARLY) for pair in [(h0, h1), (l0, l1)]
    )
    assert_as_mesolve(liouvillian(hamiltonian, [jump / 2]), [], {"A": late})


@pytest.mark.parametrize(
    ("hamiltonian", "jumps", "value"),
    [
        ([Z, [X, coefficient(wave, args=EARLY)]], [0.4 * S], -0.07872),
        (X, [lindblad_dissipator(0.4 * S)], -0.46009),
        (liouvillian(X, [0.4 * S]), [], -0.46009),
        (QobjEvo(lambda t: Z + np.cos(t) * X), [0.4 * S], -0.18127),
        (lambda t: Z + np.cos(t) * X, [0.4 * S], -0.18127),
        ([Z, lambda t: np.cos(t) * X], [0.4 * S], -0.18127),
        (lambda t: Z.full() + jnp.cos(t) * X.full(), [0.4 * S], -0.18127),
        (lambda t: qp.Z(0) + np.cos(t) * qp.X(0), [0.4 * S], -0.18127),
    ],
)
def test_known_values(hamiltonian, jumps, value):
    result = qlb.solve(qlb.Lindbladian(hamiltonian, jumps, args={"A": 2}), "0", TIMES, Z, tol=1e-4)
    assert result.expect[0, -1] == pytest.approx(value, abs=1e-4)


def test_args_reach_a_rate_and_a_pytree():
    rate = jax.tree_util.Partial(lambda scale, t, A=0: scale * A, 0.5)
    for rates in (
        rate,
        functools.partial(lambda t, A: A / 2, A=0),
        coefficient(lambda t, A: A / 2, args={"A": 0}),
    ):
        result = qlb.solve(qlb.Lindbladian(None, S, rates, args={"A": 2}), "0", [0, 1], Z)
        assert result.expect[0, -1] == pytest.approx(2 / np.e - 1, abs=1e-2)


A, B = qutip.destroy(3) & qutip.qeye(2), qutip.qeye(3) & S
EXCHANGE = A.dag() * B + B.dag() * A + 0.3 * (B + B.dag())
CROSS = [0.3 * lindblad_dissipator(a, b) for a, b in [(S, Z), (Z, S)]]


@pytest.mark.parametrize(
    ("hamiltonian", "jumps"),
    [
        (X, [lindblad_dissipator(S), 0.2 * lindblad_dissipator(Z), *CROSS]),
        (X, [lindblad_dissipator(S + 0.5j), 0.3 * Z]),
        (X, [[lindblad_dissipator(S), lambda t: t]]),
        (X, [[lindblad_dissipator(S), [lindblad_dissipator(S), lambda t: np.cos(3 * t)]]]),
        ([liouvillian(Z, [S]), [liouvillian(X), lambda t: np.sin(t)]], []),
        (liouvillian(EXCHANGE, [A]), [B]),
        (liouvillian(X), []),
        (X, [0.3 * Z, lambda t: t * S]),
    ],
    ids=["cross", "offset", "rate", "signed", "list", "subsystems", "closed", "two jumps"],
)
def test_superoperators_of_lindblad_form(hamiltonian, jumps):
    assert_as_mesolve(hamiltonian, jumps, times=TIMES / 2)


def test_rates_multiply_a_superoperator():
    model = qlb.Lindbladian(None, [lindblad_dissipator(S)] * 2, [0.5, lambda t: t])
    assert qlb.solve(model, "0", [0, 1], Z).expect[0, -1] == pytest.approx(2 / np.e - 1, abs=1e-2)


def test_a_function_whose_form_changes_between_the_trial_times():
    def hamiltonian(t):
        return Z + 1e6 * np.pi / 2 * Y if 0.7 < t < 0.7 + 1e-6 else Z

    for form in (hamiltonian, QobjEvo(hamiltonian)):
        result = qlb.solve(qlb.Lindbladian(form), "0", TIMES, Z)
        np.testing.assert_allclose(result.expect[0], [1, 1, -1, -1, -1], atol=1e-2)
    model = qlb.Lindbladian(hamiltonian)
    assert np.abs(qp.matrix(model.superoperator(t=0.7 + 5e-7))).max() > 1e6


def test_a_function_that_is_defined_only_for_the_run():
    table = scipy.interpolate.interp1d([0.5, 3], [1, 1])
    result = qlb.solve(qlb.Lindbladian(lambda t: float(table(t)) * X), "0", [0.5, 1.5], Z)
    assert result.expect[0, -1] == pytest.approx(np.cos(2), abs=1e-2)


def test_an_operator_function_under_grad():
    def final(rate):
        model = qlb.Lindbladian(lambda t: np.cos(t) * Z, S, rate)
        return qlb.solve(model, "0", [0, 1], Z, ansatz=ansatz).expect[0, -1]

    ansatz = qlb.solve(qlb.Lindbladian(X, S), "0", [0, 1]).ansatz
    assert jax.grad(final)(1.0) == pytest.approx(-2 / np.e, abs=1e-2)


def test_a_vectorised_state():
    state = qutip.operator_to_vector(qutip.ket2dm(qutip.basis(2, 1)))
    assert qlb.solve(qlb.Lindbladian(X), state, [0], Z).expect[0, 0] == pytest.approx(-1)


FEEDBACK = qutip.MESolver.ExpectFeedback(Z, default=1.0)


def fed(feedback):
    return QobjEvo([X, lambda t, A: 1.0], args={"A": feedback})


REFUSED = [
    ("hamiltonian has feedback", fed(FEEDBACK), [], None),
    ("hamiltonian has feedback", [Z, fed(qutip.MESolver.StateFeedback())], [], None),
    ("hamiltonian has feedback", liouvillian(fed(FEEDBACK)), [], None),
    (r"jump_ops\[0\] has feedback", X, [fed(qutip.MCSolver.CollapseFeedback())], None),
    ("args has feedback", [X, wave], [], {"A": FEEDBACK}),
    ("hamiltonian needs 'A'", [X, wave_of_dict], [], {"B": 1}),
    ("hamiltonian needs 'A'", [X, wave_of_keywords], [], None),
    ("hamiltonian needs 'A'", [X, "A * t"], [], None),
    ("hamiltonian needs 'A'", lambda t, args: args["A"] * X, [], None),
    ("in hamiltonian is no expression", [X, "t +"], [], None),
    (r"shape \(1000,\)>\. Samples need their times", [X, np.ones(1000)], [], None),
    ("hamiltonian .* changes the trace", -qutip.spre(Z), [], None),
    ("hamiltonian .* changes the trace", [liouvillian(X), [qutip.spre(Z), wave]], [], EARLY),
    ("hamiltonian .* does not keep ρ Hermitian", qutip.spre(S) - qutip.spost(S), [], None),
    (r"jump_ops\[0\] .* negative rate", X, [-lindblad_dissipator(S)], None),
    (r"jump_ops\[0\] .* negative rate", X, [[lindblad_dissipator(S), wave]], EARLY),
    ("sum of the superoperators .* negative rate", X, CROSS, None),
    (r"jump_ops\[0\] adds an operator to a super", X, [[S, [liouvillian(X), wave]]], EARLY),
    ("hamiltonian .* choi form", qutip.to_choi(X), [], None),
    ("hamiltonian is a function that returns a super", lambda t: liouvillian(X), [], None),
    (r"jump_ops\[0\] is 3 × 3", liouvillian(X), [qutip.destroy(3)], None),
]


@pytest.mark.parametrize(("message", "hamiltonian", "jumps", "args"), REFUSED)
def test_refusals(message, hamiltonian, jumps, args):
    with pytest.raises((TypeError, ValueError), match=message):
        qlb.solve(qlb.Lindbladian(hamiltonian, jumps, args=args), "0", TIMES)


@pytest.mark.parametrize("spins", [2, 3, 4])
def test_a_map_that_holds_only_for_some_states_is_refused_for_its_largest_fault(spins):
    """The trace is off too, but only by the rounding of single precision."""
    dicke = Dicke(spins, emission=0.1, dephasing=0.2, pumping=0.05)
    with pytest.raises(ValueError, match="lacks Lindblad form on the space .* negative rate"):
        qlb.Lindbladian(dicke.liouvillian())
