"""Models with parameters between gates, and QuTiP's values and finite differences for them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp
import qutip

import pennylane_lindblad as qlb
from tests.reference import lower

X, Y, Z = qp.X, qp.Y, qp.Z


class Case(NamedTuple):
    """`terms(p)` gives the terms of H as (operator, function or None), the jumps, the rates and t.

    `layer(p, k)` queues the gates before (k = 0) and after (k = 1) the evolution.
    """

    spins: int
    terms: object
    point: np.ndarray
    layer: object = None

    def gates(self, p, k):
        if self.layer:
            return self.layer(p, k)
        for j in range(self.spins):
            qp.Rot(0.3 + j, 0.9 - k + 0.4 * j, 0.2, j)
        if self.spins > 1:
            qp.CNOT([k, 1 - k])

    def observable(self):
        return Z(0) if self.spins == 1 else Z(0) @ X(1)

    def qnode(self, device, qnode_options=None, **options):
        @qp.qnode(device, **qnode_options or {})
        def circuit(p):
            self.gates(p, 0)
            with qp.QueuingManager.stop_recording():
                terms, jumps, rates, t = self.terms(p)
            hamiltonian = [op if drive is None else (op, drive) for op, drive in terms]
            model = qlb.Lindbladian(hamiltonian, jumps, rates, wires=range(self.spins))
            qlb.evolve(model, t, **options)
            self.gates(p, 1)
            return qp.expval(self.observable())

        return circuit

    @jax.enable_x64(True)
    def exact(self, p):
        order = range(self.spins)

        def qobj(op):
            return qutip.Qobj(np.array(op if hasattr(op, "shape") else qp.matrix(op, order)))

        def evo(parts):
            own = [qobj(op) if f is None else [qobj(op), complex_valued(f)] for op, f in parts]
            return qutip.QobjEvo([0 * qobj(Z(0)), *own])

        terms, jumps, rates, t = self.terms(p)
        generator = qutip.liouvillian(evo(terms))
        for jump, rate in zip(jumps, rates, strict=True):
            factor = qutip.coefficient(complex_valued(rate)) if callable(rate) else float(rate)
            parts = jump if isinstance(jump, list) else [(jump, None)]
            generator += qutip.lindblad_dissipator(evo(parts)) * factor
        before, after = (qobj(qp.tape.make_qscript(self.gates)(p, k)) for k in (0, 1))
        start = (before * qutip.basis(2**self.spins, 0)).proj()
        times = np.array(t if isinstance(t, tuple) else (0, t), float)
        options = {"atol": 1e-12, "rtol": 1e-11, "nsteps": 10**6, "max_step": 0.02}
        state = qutip.mesolve(generator, start, times, options=options).final_state
        return qutip.expect(qobj(self.observable()), after * state * after.dag()).real

    def exact_gradient(self):
        return differences(self.exact, self.point, 1e-3)


def complex_valued(function):
    return lambda t: complex(function(t))


def differences(function, point, step):
    shifts = step * np.eye(len(point))
    return np.array([function(point + own) - function(point - own) for own in shifts]) / (2 * step)


def random_case(seed):
    """An angle, a coupling, a field, two rates and the time. For odd seeds one rate is zero."""
    rng = np.random.default_rng(seed)
    spins = 2 + seed % 3
    letters = X, Y, Z
    picks = rng.integers(3, size=(spins, 4))
    weights = rng.uniform(-1, 1, (spins, 2))
    angles = rng.uniform(0, 3, (2, spins, 3))
    kinds = [lower(0), Z(0), lower(0) + 0.4 * Z(0), lower(0) @ lower(1), lower(0) + lower(1)]
    first_jump = kinds[seed % 5] * 0.7

    def terms(p):
        bonds = [letters[picks[j, 0]](j) @ letters[picks[j, 1]](j + 1) for j in range(spins - 1)]
        fields = [weights[j, 0] * letters[picks[j, 2]](j) for j in range(spins)]
        own = [*(p[1] * bond for bond in bonds), *fields, p[2] * letters[picks[0, 3]](0)]
        own.append(weights[0, 1] * X(0) @ Z(spins - 1))
        return [(op, None) for op in own], [first_jump, lower(spins - 1)], [p[3], p[4]], p[5]

    def layer(p, k):
        for j in range(spins):
            qp.Rot(*angles[k, j], j)
        qp.CRY(p[0], [k, 1 - k])

    point = rng.uniform(0.3, 1, 6) * [1, 1, 1, 0.6, 1 - seed % 2, 1]
    return Case(spins, terms, point, layer)


def case(spins, *point):
    return lambda terms: Case(spins, terms, np.array(point, float))


def constant(*operators):
    return [(op, None) for op in operators]


@case(2, 0.8, 0.5, 0.0, 1.0)
def ising(p):
    terms = constant(qlb.models.ising(2, p[0], p[1]))
    return terms, [lower(0), Z(1)], [p[2], 0.2], p[3]


@case(1, np.pi / 4, 0.0, 0.0)
def gimbal_lock(p):
    return constant(p[0] * Y(0), p[1] * X(0), p[2] * Z(0)), [], [], 1.0


@case(2, 0.6, 0.3, 0.0)
def bond_with_one_axis(p):
    """Its matrix of couplings has two singular values of zero."""
    return constant(p[0] * X(0) @ X(1), p[1] * X(0) @ Z(1), p[2] * X(0) @ Y(1), Z(0)), [], [], 0.7


@case(2, 0.6, 0.0, 0.3)
def twisted_bond(p):
    hopping, twist = X(0) @ X(1) + Y(0) @ Y(1), X(0) @ Y(1) - Y(0) @ X(1)
    return constant(p[0] * hopping, p[1] * twist, p[2] * Z(0) @ Z(1), X(0)), [], [], 0.7


@case(1, 0.6, 0.0, 0.2)
def jump_of_traced_shape(p):
    jump = p[0] * lower(0) + p[1] * (1 + 2j) * X(0) + p[2] * qp.I(0)
    return constant(X(0)), [jump], [1.0], 1.0


@case(2, 0.6, 0.2)
def wide_jump_of_traced_shape(p):
    return constant(X(0)), [p[0] * lower(0) + p[1] * lower(1)], [1.0], 0.5


@case(4, 0.7, 0.4, 0.0)
def long_words(p):
    words = Z(0) @ X(1) @ Z(2), Z(1) @ X(2) @ Z(3), Y(0) @ Z(1) @ Z(2) @ X(3)
    terms = constant(p[0] * words[0], p[0] * words[1], p[1] * words[2], X(0))
    return terms, [Z(0) @ Z(1)], [p[2]], 0.6


@case(2, 0.9, 2.0, 0.3, 0.2, 1.2)
def drives(p):
    terms = [(Z(0) @ Z(1), None), (X(0), lambda t: p[0] * jnp.sin(p[1] * t))]
    return terms, [lower(1)], [lambda t: p[2] * (1 + t)], (p[3], p[4])


@case(1, 0.0, 1.0)
def drive_of_height_zero(p):
    return [(2 * Z(0), None), (X(0), lambda t: p[0] * jnp.cos(4 * t))], [], [], p[1]


@case(1, 0.3, 1.1)
def plain_pulse(p):
    pulse = Y(0), lambda t: 4.0 if 0.3 <= t < 0.55 else 0.0
    return [(Z(0), None), pulse], [lower(0)], [p[0]], p[1]


@case(1, 0.5, 0.3)
def turning_jump(p):
    jump = [(X(0), lambda t: jnp.cos(p[0] * t)), (lower(0), jnp.sin)]
    return constant(Z(0)), [jump], [p[1]], 1.0


KINDS = {
    "Ising": ising,
    "gimbal lock": gimbal_lock,
    "bond with one axis": bond_with_one_axis,
    "twisted bond": twisted_bond,
    "jump of traced shape": jump_of_traced_shape,
    "wide jump of traced shape": wide_jump_of_traced_shape,
    "long words": long_words,
    "drives": drives,
    "drive of height zero": drive_of_height_zero,
    "plain pulse": plain_pulse,
    "turning jump": turning_jump,
}
