"""Inputs that trip other solvers: each kind gives its answer within `tol`."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp
import pytest
import qutip
import scipy.interpolate
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

import pennylane_lindblad as qlb
from tests.reference import TIGHT, distance, evolve, lower

TOL = 1e-3
X, Y, Z, S = qp.X(0), qp.Y(0), qp.Z(0), lower(0)
TIMES = np.linspace(0, 2, 9)


def solve(hamiltonian, jumps, state, times, observables=Z, rates=None, **model_options):
    model = qlb.Lindbladian(hamiltonian, jumps, rates, **model_options)
    result = qlb.solve(model, state, times, observables, tol=TOL)
    assert result.converged
    return result


def close(values, exact, tol=TOL):
    np.testing.assert_allclose(values, exact, rtol=0, atol=tol)


def mesolve(hamiltonian, state, times, jumps=(), **options):
    result = qutip.mesolve(hamiltonian, state, times, list(jumps), options=TIGHT, **options)
    return np.array([(s.proj() if s.isket else s).full() for s in result.states])


def assert_follows(result, exact, tol=TOL):
    assert result.states.shape == exact.shape
    assert np.all(distance(result.states, exact) <= np.minimum(result.error + 1e-8, tol))


def ket_bra(size, i, j):
    return np.outer(np.eye(size)[i], np.eye(size)[j])


# Time dependence


def test_the_clock_starts_at_the_first_time():
    close(solve([(X, lambda t: t)], [], "0", [1, 2]).expect[0], [1, np.cos(3)])


@pytest.mark.parametrize(
    ("start", "width", "angle", "count"),
    [
        (5, 0.1, np.pi, 101),
        (5, 0.1, np.pi, 2),
        (np.e, 0.002, np.pi, 2),
        (7.0317, 0.03, 0.02, 3),
        (0, 0.01, 1.0, 2),
        (9.99, 0.01, 1.0, 2),
    ],
)
def test_a_square_pulse_is_not_stepped_over(start, width, angle, count):
    def pulse(t):
        return angle / (2 * width) if start <= t < start + width else 0

    result = solve([(X, pulse)], [], "0", np.linspace(0, 10, count), [Z, Y])
    close(result.expect[:, -1], [np.cos(angle), -np.sin(angle)])


W = 1e-6
CENTRES = np.array([2.1, 3.3, 7.7])
BELL = W * np.sqrt(np.pi)
SHORT_PULSES = {  # Each has the area 1 between t = 1 and t = 10.
    "if": lambda t: 1 / W if np.e <= t < np.e + W else 0,
    "abs": lambda t: (abs(t - 4.4) < W / 2) / W,
    "math": lambda t: math.exp(-((t - 10 / 3) ** 2) / W**2) / BELL,
    "array of centres": lambda t: np.exp(-(((t - CENTRES) / W) ** 2)).sum() / BELL / 3,
    "train": lambda t: (t % 2.3 < W) / W / 4,
    "train of bells": lambda t: np.exp(-(((t - 3.1 * round(t / 3.1)) / W) ** 2)) / BELL / 3,
    "heaviside": lambda t: (np.heaviside(t - 1.1, 0) - np.heaviside(t - 1.1 - W, 0)) / W,
    "table": lambda t: np.interp(t, [0, 5.1, 5.1 + W, 5.1 + 2 * W, 10], [0, 0, 1 / W, 0, 0]),
    "interp1d": scipy.interpolate.interp1d([0, 5.1, 5.1 + W, 10], [0, 1 / W, 0, 0], "previous"),
    "jax": lambda t: jnp.exp(-(((jnp.array(3.3) - t) / W) ** 2)) / BELL,
    "jit": jax.jit(lambda t: jnp.where((t > 3.3) & (t < 3.3 + W), 1 / W, 0)),
    "rect": lambda t: qp.pulse.rect(1 / W, windows=[(1.2, 1.2 + W)])(0.0, t),
}


@pytest.mark.parametrize("form", SHORT_PULSES)
def test_a_pulse_far_shorter_than_the_scan(form):
    result = solve([(X, SHORT_PULSES[form])], [], "0", [1, 10], [Z, Y])
    close(result.expect[:, -1], [np.cos(2), -np.sin(2)])


@given(start=st.floats(0.1, 9), exponent=st.floats(-7, -1), rate=st.floats(0, 0.3))
def test_a_kick_of_any_width_turns_a_decaying_qubit(start, exponent, rate):
    width = 10**exponent
    pulse = [(X, lambda t: 0.6 / width * (start <= t < start + width))]
    vector = np.diag([1, 0]).ravel()
    for field, span in ((0, start), (0.6 / width, width), (0, 10 - start - width)):
        generator = qutip.liouvillian(field * qutip.sigmax(), [rate**0.5 * qutip.sigmam()])
        vector = (span * generator).expm().full() @ vector
    close(solve(pulse, S, "0", [0, 10], rates=rate).states[-1], vector.reshape(2, 2).T)


def test_a_returned_time_reveals_a_pulse_in_a_function_that_hides_its_edges():
    pulse = [(X, lambda t: 1e6 * (np.e <= float(t) < np.e + 1e-6))]
    close(solve(pulse, [], "0", [0, np.e + 5e-7, 10]).expect[0], np.cos([0, 1, 2]))


def test_a_function_is_never_called_past_the_last_time():
    assert 0.3 + (0.9 - 0.3) > 0.9
    drive = scipy.interpolate.interp1d([0.3, 0.9], [1, 1])
    close(solve([(X, drive)], [], "0", [0.3, 0.9]).expect[0, 1], np.cos(1.2))


def test_a_narrow_pulse_on_a_slow_drive():
    def drive(t):
        return 0.1 * np.sin(t) + 200 * np.exp(-(((t - 3.3) / 0.002) ** 2))

    area = 0.1 * (1 - np.cos(10)) + 0.4 * np.sqrt(np.pi)
    close(solve([(X, drive)], [], "0", [0, 10]).expect[0, -1], np.cos(2 * area))


def test_a_pulse_of_decay():
    result = solve(None, S, "0", [0, 4, 10], rates=lambda t: 100.0 * (6.1 < t < 6.11))
    close(result.expect[0], [1, 1, 2 / np.e - 1])


def test_a_drive_that_is_zero_at_every_round_time():
    result = solve([(X, lambda t: np.sin(8 * np.pi * t) ** 2)], [], "0", [0, 1, 2])
    close(result.expect[0], np.cos([0, 1, 2]))


class Scaled:
    """Two of these share a `fun`, but are different functions."""

    def __init__(self, factor):
        self.fun, self.factor = np.sin, factor

    def __call__(self, t):
        return self.factor * self.fun(t)


def sine_in_place(t):
    t *= 0.5
    return np.sin(2 * t)


def qobj_evo(coefficient, **options):
    return qutip.QobjEvo([qutip.sigmaz(), [qutip.sigmax(), coefficient]], **options)


KNOTS = np.linspace(0, 2, 60)
SINE_DRIVES = {
    "math": lambda: ([Z, (X, math.sin)], {}),
    "ufunc": lambda: ([Z, [X, np.sin]], {}),
    "jax": lambda: (((X, jnp.sin), Z), {}),
    "scipy": lambda: ([Z, (X, lambda t: t * scipy.special.spherical_jn(0, t))], {}),
    "spline": lambda: ([Z, (X, scipy.interpolate.CubicSpline(KNOTS, np.sin(KNOTS)))], {}),
    "in place": lambda: ([Z, (X, sine_in_place)], {}),
    "array of one": lambda: ([Z, (X, lambda t: np.array([math.sin(t)]))], {}),
    "partial": lambda: ([Z, (X, functools.partial(lambda w, t: np.sin(w * t), 1))], {}),
    "objects": lambda: ([Z, (X, Scaled(3)), (X, Scaled(-2))], {}),
    "complex halves": lambda: (
        [Z, (X, lambda t: np.exp(1j * t) / 2j), (X, lambda t: -np.exp(-1j * t) / 2j)],
        {},
    ),
    "pulse": lambda: (Z + (lambda p, t: p * jnp.sin(t)) * (2 * X), {"params": [0.5]}),
    "pulse with no params": lambda: (qp.dot([1.0, lambda p, t: jnp.sin(t)], [Z, X]), {}),
    "args": lambda: ([Z, [X, lambda t, args: np.sin(args["w"] * t)]], {"args": {"w": 1}}),
    "keywords": lambda: ([Z, [X, lambda t, w: np.sin(w * t)]], {"args": {"w": 1, "other": 2}}),
    "string": lambda: ([qutip.sigmaz(), [qutip.sigmax(), "sin(w * t)"]], {"args": {"w": 1}}),
    "QobjEvo": lambda: (qobj_evo(lambda t, w: np.sin(w * t), args={"w": 1}), {}),
    "QobjEvo with new args": lambda: (qobj_evo("sin(w * t)", args={"w": 5}), {"args": {"w": 1}}),
    "QobjEvo of samples": lambda: (qobj_evo(np.sin(KNOTS), tlist=KNOTS), {}),
}


@pytest.mark.filterwarnings("ignore:.*[Cc]ython")
@pytest.mark.parametrize("form", SINE_DRIVES)
def test_forms_of_one_drive(form):
    hamiltonian, options = SINE_DRIVES[form]()
    exact = mesolve(qobj_evo(lambda t: np.sin(t)), qutip.basis(2), TIMES, [0.5 * qutip.sigmam()])
    assert_follows(solve(hamiltonian, 0.5 * S, "0", TIMES, **options), exact)


def test_pennylane_pulses():
    steps = qp.pulse.pwc((0, 2)) * X + qp.pulse.constant * X
    result = solve(steps, [], "0", [0, 1, 2, 3], params=[jnp.array([0.5, 1.0]), 0.25])
    close(result.expect[0], np.cos(2 * np.array([0, 0.75, 2, 2.25])))

    params = [0.7, 0.3]
    drive = qp.pulse.drive(lambda p, t: p * t, lambda p, t: p + t, wires=[0])
    frozen = qlb.Lindbladian(drive(params, 1.3)).superoperator()
    driven = qlb.Lindbladian(drive, params=params).superoperator(t=1.3)
    close(qp.matrix(driven, [0, 1]), qp.matrix(frozen, [0, 1]), 1e-5)


@pytest.mark.parametrize(
    ("jumps", "rates"),
    [
        ([(S, lambda t: np.sqrt(2 * t) * np.exp(1j * t))], None),
        ((S, lambda t: math.sqrt(2 * t)), None),
        ([S], lambda t: 2 * t),
        ([S, S], np.polynomial.Polynomial([0, 1])),
        ([[(S, math.sqrt)], Z], [2, math.exp]),
    ],
)
def test_time_dependent_jumps(jumps, rates):
    close(solve(None, jumps, "0", TIMES, rates=rates).expect[0], 2 * np.exp(-(TIMES**2)) - 1)


def test_the_terms_of_one_jump_interfere():
    def phase(t):
        return 0.6 * np.exp(2j * t)

    jump = [qutip.sigmam(), [qutip.sigmaz(), phase]]
    exact = mesolve(qutip.sigmax(), qutip.basis(2), TIMES, [qutip.QobjEvo(jump)])
    assert_follows(solve(qutip.sigmax(), [jump], "0", TIMES), exact)


@pytest.mark.parametrize("observable", [qutip.sigmay(), qutip.sigmam()])
def test_the_adjoint_has_the_right_time_ordering(observable):
    hamiltonian = [[qutip.sigmax(), lambda t: 2.0 * (t < 1.5)], [qutip.sigmaz(), lambda t: t]]
    times, kets = [1, 1.4, 2.2], [qutip.basis(2), (qutip.basis(2) + 1j * qutip.basis(2, 1)).unit()]
    model = qlb.Lindbladian(hamiltonian, qutip.sigmam(), 0.25)
    result = qlb.solve_adjoint(model, observable, times, kets, tol=TOL)
    for ket, values in zip(kets, result.expect, strict=True):
        states = mesolve(hamiltonian, ket, times, [0.5 * qutip.sigmam()])
        close(values, np.einsum("ij,tji->t", observable.full(), states))


# Operators, units and grids


@pytest.mark.parametrize("jumps", [[], None, [0 * X], [qp.I(0)], [np.zeros((2, 2))], [np.eye(2)]])
def test_jumps_that_do_nothing(jumps):
    close(solve(X, jumps, "0", TIMES).expect[0], np.cos(2 * TIMES))


def test_non_hermitian_observables():
    exact = np.exp(-2j * TIMES - TIMES / 2) / 2
    close(solve(Z, S, "+", TIMES, [S, qutip.sigmap(), 1j * X]).expect[:2], [exact, exact.conj()])
    for observable, values in ((S, exact), (1j * X, 2j * exact.real)):
        adjoint = qlb.solve_adjoint(qlb.Lindbladian(Z, S), observable, TIMES, "+", tol=TOL)
        close(adjoint.expect[0], values)
    assert solve(Z, S, "+", TIMES, [X, qutip.sigmay()]).expect.dtype == float


@pytest.mark.parametrize("unit", [1e-13, 1e9])
@pytest.mark.parametrize("convert", [lambda op: op, qp.matrix])
def test_units_do_not_matter(unit, convert):
    z, s, x = map(convert, (Z, S, X))
    exact = np.exp(-0.5) * np.cos(2)
    close(solve(unit * z, unit**0.5 * s, "+", [0, 1 / unit], x).expect[0, 1], exact)
    ramp = [(z, lambda t: 2 * unit**2 * t)]
    close(solve(ramp, s, "+", [0, 1 / unit], unit * x, rates=unit).expect[0, 1] / unit, exact)
    model = qlb.Lindbladian(unit * z, s, unit)
    adjoint = qlb.solve_adjoint(model, unit * x, [0, 1 / unit], "+", tol=TOL)
    close(adjoint.expect[0, 1] / unit, exact)


@pytest.mark.parametrize(
    "times",
    [
        [0, 0, 1, 1, 1, 2],
        [-3, -1.5, 0.25],
        1e9 + np.arange(3),
        [0, 1e-15, 1e-9, 1, 1 + 1e-14],
        np.geomspace(1e-6, 30, 15),
        np.linspace(0, 1, 300),
        range(3),
        (0, 1),
        np.arange(3, dtype=np.uint8),
        np.linspace(0, 1, 4, dtype=np.float32),
        jnp.linspace(0, 1, 4),
        [0.5],
        2,
    ],
)
def test_any_time_grid(times):
    result = solve(Z, S, "+", times, X)
    given = np.array(times, dtype=float).reshape(-1)
    np.testing.assert_array_equal(result.times, given)
    close(result.expect[0], np.exp(-(given - given[0]) / 2) * np.cos(2 * (given - given[0])))


@pytest.mark.parametrize("device", [None, "lightning.qubit"])
def test_labelled_wires(device):
    model = qlb.Lindbladian(qp.X("a"), lower("b"))
    times = np.array([0, 0.25, 0.5]) if device else TIMES
    options = {"tol": TOL, "device": device and qp.device(device)}
    result = qlb.solve(model, "00", times, [qp.Z("a"), qp.Z("b")], **options)
    close(result.expect, [np.cos(2 * times), 2 * np.exp(-times) - 1])


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.tolist(),
        lambda a: tuple(map(tuple, a.tolist())),
        lambda a: a.astype(np.int8),
        lambda a: a.astype(bool),
        lambda a: a.astype(np.float32),
        lambda a: a.astype(np.complex64),
        qp.numpy.array,
        jnp.array,
    ],
)
def test_plain_arrays_and_lone_operators(convert):
    x, s, up, ket = map(np.array, ([[0, 1], [1, 0]], [[0, 0], [1, 0]], np.diag([1, 0]), [[1], [0]]))
    clean = solve(X, [S], "0", TIMES, [qp.Projector([0], 0)])
    result = solve(convert(x), convert(s), convert(ket), TIMES, convert(up), rates=np.int32(1))
    close(result.expect, clean.expect, 1e-9)


@pytest.mark.parametrize(
    ("hamiltonian", "jumps", "state", "value"),
    [(None, S, "1", -1), (Z, [], "0", 1), (X, Z, np.eye(2) / 2, 0), (0 * X, [], "0", 1)],
)
def test_a_steady_start_stays(hamiltonian, jumps, state, value):
    result = solve(hamiltonian, jumps, state, [0, 1, 100])
    close(result.expect[0], value, 1e-9)
    assert np.isfinite(result.params).all() and np.isfinite(result.states).all()


# Systems that are not qubits


def test_lambda_atom():
    coupling = ket_bra(3, 0, 2) + 0.7 * ket_bra(3, 1, 2)
    problem = coupling + coupling.T, [ket_bra(3, 0, 2), 0.5 * ket_bra(3, 1, 2)]
    times = np.linspace(0, 10, 21)
    result = solve(*problem, "0", times, [ket_bra(3, 2, 2), ket_bra(3, 0, 1)])
    exact = evolve(*problem, np.eye(3)[0], times)
    assert_follows(result, exact)
    close(result.expect, [exact[:, 2, 2], exact[:, 1, 0]])
    close(result.expect, [result.states[:, 2, 2], result.states[:, 1, 0]], 1e-12)

    observable = np.diag([1.0, 2, 4])
    adjoint = qlb.solve_adjoint(qlb.Lindbladian(*problem), observable, times[:5], "0", tol=TOL)
    size = np.linalg.norm(observable)
    moved = evolve(*problem, observable, times[:5], adjoint=True)
    assert distance(adjoint.states, moved).max() <= TOL * size
    close(adjoint.expect[0], moved[:, 0, 0], TOL * size)


def test_exciton_transport():
    sites = [[0.0267, -0.0129, 0.000632], [-0.0129, 0.0273, 0.00404], [0.000632, 0.00404, 0]]
    hamiltonian = np.pad(sites, 1) / 0.6582
    jumps = [ket_bra(5, i, i) for i in (1, 2, 3)] + [ket_bra(5, 0, i) for i in (1, 2, 3)]
    jumps, rates = [*jumps, ket_bra(5, 4, 3)], [3e-3] * 3 + [5e-7] * 3 + [6.28e-3]
    times = np.linspace(0, 450, 16)
    scaled = [rate**0.5 * jump for rate, jump in zip(rates, jumps, strict=True)]
    exact = evolve(hamiltonian, scaled, np.eye(5)[1], times)
    assert_follows(solve(hamiltonian, jumps, "1", times, [], rates), exact)


@pytest.mark.parametrize("levels", [4, 3])
def test_jaynes_cummings_as_written_for_qutip(levels):
    a = qutip.tensor(qutip.destroy(levels), qutip.qeye(2))
    s = qutip.tensor(qutip.qeye(levels), qutip.destroy(2))
    hamiltonian = a.dag() * a + s.dag() * s + 0.5 * (a.dag() * s + a * s.dag())
    jumps = [np.sqrt(0.1) * a, np.sqrt(0.05) * s]
    state = qutip.tensor(qutip.basis(levels, levels - 2), qutip.basis(2, 1))
    times, observables = np.linspace(0, 5, 11), [a.dag() * a, s.dag() * s]

    result = qlb.solve(qlb.Lindbladian(hamiltonian, jumps), state, times, observables, tol=1e-2)
    exact = mesolve(hamiltonian, state, times, jumps)
    assert_follows(result, exact, 1e-2)
    close(result.expect, [np.einsum("ij,tji->t", o.full(), exact) for o in observables], 1e-2)
