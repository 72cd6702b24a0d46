"""Circuits that are built to make a matrix product state lose something that is read later.

Each has one parameter, the angle of a rotation in its middle. It is often at a symmetric point.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pennylane as qp

import pennylane_lindblad as qlb


def _pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def _ghz(n, angle=np.pi / 2):
    return [qp.RY(angle, 0), *(qp.CNOT([k, k + 1]) for k in range(n - 1))]


def _undone(gates):
    return [qp.adjoint(gate, lazy=False) for gate in reversed(gates)]


def _word(letters, wires):
    return qp.prod(*(getattr(qp, a)(int(k)) for a, k in zip(letters, wires, strict=True)))


def _ising(rng, n, size, rate, ring=False):
    couplings, fields = size * rng.uniform(0.5, 1.5, (2, n))
    hamiltonian = qlb.models.ising(n, couplings[: n - 1 + ring], fields, ring=ring)
    return qlb.Lindbladian(hamiltonian, qlb.models.decay(n, rate))


def _bricks(rng, n, depth, size):
    gates = []
    for layer in range(depth):
        gates += [qp.Rot(*rng.uniform(0, 6, 3), k) for k in range(n)]
        pairs = ([k, k + 1] for k in range(layer % 2, n - 1, 2))
        gates += [qp.IsingXY(size * rng.uniform(0.5, 1.5), pair) for pair in pairs]
    return gates


def decaying_branches(rng, n):
    """The two branches of a GHZ state become mixed at different rates."""
    model = _ising(rng, n, _pick(rng, 0, 0.05, 0.3), rng.uniform(0.3, 1))
    read = _pick(rng, qp.Z(0) @ qp.Z(n - 1), qp.Z(n // 2), _word("X" * n, range(n)))
    start = _ghz(n, _pick(rng, np.pi / 2, 0.3, 2.8))
    return start, [qlb.evolve(model, 1, steps=4)], [qp.expval(read), qp.probs([0, n - 1])]


def ramsey(rng, n):
    """The coherence of a GHZ state is a long word, which the last gates turn into a short one."""
    model = _ising(rng, n, _pick(rng, 0.02, 0.1, 0.3), _pick(rng, 0.01, 0.2, 0.8))
    later = [qlb.evolve(model, 1, steps=3), *_undone(_ghz(n))]
    return _ghz(n), later, [qp.expval(_pick(rng, qp.Z, qp.Y)(0))]


def echo(rng, n):
    """Entanglement is made and then undone, so that nothing of what was dropped is harmless."""
    gates = _bricks(rng, n, rng.integers(2, 6), _pick(rng, 0.1, 0.5, 1.5))
    noise = [qp.PhaseDamping(_pick(rng, 0.0, 0.05), k) for k in range(n)]
    read = _pick(rng, qp.Z(n // 2), _word("Z" * n, range(n)), qp.sum(*map(qp.Z, range(n))))
    return gates, [*noise, *_undone(gates)], [qp.expval(read)]


def weak_coupling(rng, n):
    """Each of many steps adds less than a truncation drops. Bell pairs may fill the bonds."""
    start = [_pick(rng, qp.X, qp.H, qp.I)(k) for k in range(n)]
    if rng.integers(2):
        start += [qp.CRY(rng.uniform(1, 3), [k, k + 1]) for k in range(n - 1)]
    hopping = qlb.models.heisenberg(n, _pick(rng, 0.003, 0.02, 0.1), delta=0, ring=False)
    later = [qlb.evolve(qlb.Lindbladian(hopping, qlb.models.dephasing(n, 0.01)), 1, steps=16)]
    read = [_word(_pick(rng, "XY", "ZZ", "ZI", "YZ"), [k, k + 1]) for k in (1, n // 2)]
    return start, later, list(map(qp.expval, read))


def long_word(rng, n):
    """A word along the chain adds up the errors of all bonds."""
    model = _ising(rng, n, 1, _pick(rng, 0.0, 0.1))
    read = _pick(rng, _word("X" * n, range(n)), _word("Z" * n, range(n)))
    start = [_pick(rng, qp.H, qp.I)(k) for k in range(n)] if rng.integers(2) else []
    return start, [qlb.evolve(model, rng.uniform(0.3, 1.2), steps=5)], [qp.expval(read)]


def nested_pairs(rng, n):
    """Distant wires are correlated, each pair more weakly than the last."""
    start = []
    for k in range(3):
        start += [qp.RY(1.5 * rng.uniform(0.05, 0.6) ** k, k), qp.CNOT([k, n - 1 - k])]
    later = [qlb.evolve(_ising(rng, n, 0.3, 0.1), 0.5, steps=2)]
    return start, later, [qp.expval(qp.X(2) @ qp.X(n - 3)), qp.density_matrix([1, n - 2])]


def ring(rng, n):
    """The closing bond is swapped through all others."""
    later = [qlb.evolve(_ising(rng, n, 1, 0.3, ring=True), rng.uniform(0.2, 0.8), steps=3)]
    return [qp.H(0)], later, [qp.expval(qp.Y(0) @ qp.Z(n - 1)), qp.expval(qp.Y(n // 2))]


def fluctuations(rng, n):
    """A variance has a word for each two spins, as a domain wall melts."""
    chain = qlb.models.heisenberg(n, 0.5, delta=_pick(rng, 0, 1), ring=False)
    model = qlb.Lindbladian(chain, qlb.models.dephasing(n, _pick(rng, 0.02, 0.3)))
    start = [*(qp.X(k) for k in range(n // 2)), qp.H(n // 2)]
    read = qp.sum(*map(qp.Z, range(_pick(rng, n // 2, n))))
    return start, [qlb.evolve(model, rng.uniform(0.5, 1.5), steps=5)], [qp.var(read)]


def mixed_branch(rng, n):
    """One outcome of a coin leaves the other spins pure, and the other makes them fully mixed."""
    start = [qp.RY(_pick(rng, np.pi / 2, 0.4), 0)]
    for k in range(1, n):
        start += [qp.CRY(np.pi / 2, [0, k]), qp.PhaseFlip(0.5, k)]
    later = _bricks(rng, n, 2, 0.5)
    return start, later, [qp.expval(qp.Z(0)), qp.expval(qp.Z(1) @ qp.Z(n - 1))]


def curve(rng, n):
    """Every time of a curve counts."""
    times = np.linspace(0, rng.uniform(0.8, 1.6), 4)
    later = [qlb.evolve(_ising(rng, n, 1, 0.2), times, steps=6, return_intermediate=True)]
    return [qp.H(1)], [*later, qp.CNOT([3, 5])], [qp.expval(_pick(rng, qp.X, qp.Y, qp.Z)(5))]


FAMILIES = (
    decaying_branches,
    ramsey,
    echo,
    weak_coupling,
    long_word,
    nested_pairs,
    ring,
    fluctuations,
    mixed_branch,
    curve,
)


class Verdict(NamedTuple):
    """The device's `error` and its distance from `lindblad.mixed`, and the same for a gradient."""

    error: float
    distance: float
    gradient_warned: bool = False
    gradient_distance: float = 0.0


class Case(NamedTuple):
    family: str
    wires: int
    max_bond: int
    tol: float
    angle: float
    circuit: Callable

    def judge(self, with_gradient=False):
        device = qp.device("lindblad.tensor", self.wires, tol=self.tol, max_bond=self.max_bond)
        ours = qp.QNode(self.circuit, device)
        theirs = qp.QNode(self.circuit, qp.device("lindblad.mixed", self.wires))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            pairs = zip(ours(self.angle), theirs(self.angle), strict=True)
            distance = max(np.abs(a - b).max() for a, b in pairs)
            verdict = Verdict(device.error, distance)
            if not with_gradient:
                return verdict
            slope = jax.grad(lambda x: ours(x)[0].ravel()[-1])(self.angle)
            later, earlier = (np.ravel(theirs(self.angle + h)[0])[-1] for h in (1e-4, -1e-4))
        warned = any("gradient" in str(warning.message) for warning in caught)
        return Verdict(*verdict[:2], warned, abs(slope - (later - earlier) / 2e-4))


def draw(seed, fewest_wires=9, most_wires=11):
    rng = np.random.default_rng(seed)
    family = FAMILIES[seed % len(FAMILIES)]
    wires = int(rng.integers(fewest_wires, most_wires + 1))
    with qp.QueuingManager.stop_recording():
        before, after, measurements = family(rng, wires)
    rotation, wire = _pick(rng, qp.RZ, qp.RZ, qp.RX), int(rng.integers(wires))

    def circuit(angle):
        for op in before:
            qp.apply(op)
        rotation(angle, wire)
        for op in after:
            qp.apply(op)
        return list(map(qp.apply, measurements))

    max_bond = _pick(rng, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
    tol = _pick(rng, 1e-1, 3e-2, 1e-2, 1e-3, 1e-4)
    return Case(family.__name__, wires, max_bond, tol, _pick(rng, 0.0, 0.0, 0.7), circuit)
