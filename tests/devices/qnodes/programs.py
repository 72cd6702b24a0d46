"""Random programs: gates, one or two evolutions, more gates, and measurements.

They favour what a random number never hits: zeros, equal couplings and symmetric points.
"""

from typing import NamedTuple

import numpy as np
import pennylane as qp

import pennylane_lindblad as qlb
from pennylane_lindblad.models import lowering, raising

PAULIS = {"X": qp.X, "Y": qp.Y, "Z": qp.Z}

PARAMETERS = "angle", "coupling", "field", "other field", "rate", "shape", "height", "time"


def wave(height, t):
    return height * qp.math.cos(3 * t)


class Term(NamedTuple):
    """A Pauli word of H. Its `weight` is a number, or the name of a parameter."""

    letters: str
    wires: tuple
    weight: float | str

    def word(self):
        return qp.prod(*(PAULIS[a](w) for a, w in zip(self.letters, self.wires, strict=True)))


class Jump(NamedTuple):
    """The operator `main`, plus the parameter "shape" times `admixture` if there is one."""

    main: qp.operation.Operator
    admixture: qp.operation.Operator | None
    rate: float | str

    def operator(self, shape):
        return self.main + qp.s_prod(shape, self.admixture) if self.admixture else self.main


class Program(NamedTuple):
    """`point` has all parameters, and those in `trained` are the argument of the QNode.

    A term with the weight "height" is driven by `wave`. The evolution runs in `pieces` equal parts.
    """

    wires: list
    before: list
    terms: list
    jumps: list
    pieces: int
    after: list
    measurements: list
    point: dict
    trained: list

    @property
    def start(self):
        return np.array([self.point[name] for name in self.trained])

    def values(self, x):
        """All parameters, for this argument of the QNode."""
        return self.point | {name: x[k] for k, name in enumerate(self.trained)}

    def preparation(self, values):
        return [*self.before, qp.RY(values["angle"], self.wires[0])]

    def model(self, values):
        hamiltonian = [
            wave * term.word()
            if term.weight == "height"
            else qp.s_prod(values.get(term.weight, term.weight), term.word())
            for term in self.terms
        ]
        is_driven = any(term.weight == "height" for term in self.terms)
        return qlb.Lindbladian(
            hamiltonian,
            [jump.operator(values["shape"]) for jump in self.jumps],
            [values.get(jump.rate, jump.rate) for jump in self.jumps],
            wires=self.wires,
            params=[values["height"]] if is_driven else None,
        )

    def queue(self, x, options):
        """The body of the QNode. `options` has the keywords of each evolution."""
        values = self.values(x)
        with qp.QueuingManager.stop_recording():
            preparation, model = self.preparation(values), self.model(values)
        for op in preparation:
            qp.apply(op)
        length = values["time"] / self.pieces
        for k in range(self.pieces):
            qlb.evolve(model, (k * length, (k + 1) * length) if k else length, **options[k])
        for op in self.after:
            qp.apply(op)
        return tuple(map(qp.apply, self.measurements))


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def _number(rng):
    return pick(rng, 0.0, 1.0, 1.0, rng.uniform(-1, 1))


def _terms(rng, wires):
    bonds = pick(rng, ["ZZ"], ["XX", "YY"], ["XX", "YY", "ZZ"], ["XZ"], ["XY", "ZX"])
    pairs = zip(wires, wires[1:], strict=False)
    terms = [Term(letters, pair, "coupling") for pair in pairs for letters in bonds]
    letter = pick(rng, *"XYZZ")
    weights = ["field", "other field", _number(rng)]
    terms += [Term(letter, (wire,), weight) for wire, weight in zip(wires, weights, strict=False)]
    extra = pick(rng, None, None, "height", "other field", rng.uniform(-1, 1))
    return terms + ([] if extra is None else [Term(pick(rng, *"XYZ"), (wires[-1],), extra)])


def _jumps(rng, wires):
    first, last = wires[0], wires[-1]
    other_rate = pick(rng, "rate", 0.0, 0.3)
    return pick(
        rng,
        [],
        [Jump(lowering(last), None, "rate")],
        [Jump(qp.Z(first), None, "rate")],
        [Jump(lowering(first), None, "rate"), Jump(raising(last), None, other_rate)],
        [Jump(qp.X(last), None, "rate"), *(Jump(op(last), None, 0.3) for op in (qp.Y, qp.Z))],
        [Jump(qp.Z(last), qp.X(last), "rate")],
        [Jump(lowering(first), raising(first), "rate")],
        [Jump(lowering(first), lowering(last), "rate")] if len(wires) == 2 else [],
    )


def _gates(rng, wires, has_channels):
    gates = []
    for wire in wires:
        angles = rng.uniform(0, 3, 3)
        gates += pick(rng, [], [qp.X(wire)], [qp.H(wire)], *[[qp.Rot(*angles, wire)]] * 3)
    if len(wires) > 1:
        gates += pick(rng, [], [qp.CNOT(wires[:2])], [qp.CRY(0.8, [wires[-1], wires[0]])])
    if has_channels:
        channels = [qp.AmplitudeDamping(0.2, wires[0])], [qp.DepolarizingChannel(0.1, wires[-1])]
        gates += pick(rng, [], [], *channels)
    return gates


def _observable(rng, wires):
    first, last = (PAULIS[pick(rng, *"XYZ")](wire) for wire in (wires[0], wires[-1]))
    matrix = rng.normal(size=(2, 2)) + 1j * rng.normal(size=(2, 2))
    choices = [first, last, 0.5 * first - 0.7 * qp.Y(wires[-1]), qp.Projector([1], wires[:1])]
    choices.append(qp.Hermitian((matrix + matrix.conj().T) / 4, wires[-1]))
    if len(wires) > 1:
        hop = raising(wires[0]) @ lowering(wires[1])
        choices += [first @ last, last @ first, 1j * (hop - qp.adjoint(hop, lazy=False))]
    return pick(rng, *choices)


def _measurements(rng, window, all_wires, has_shots):
    """The first is the one that is differentiated."""
    observable = _observable(rng, window)
    first = pick(rng, *[qp.expval(observable)] * 3, qp.var(observable), qp.probs(window[::-1]))
    others = [qp.expval(_observable(rng, window)), qp.probs(all_wires[::-1]), qp.probs(window[0])]
    others.append(qp.counts(wires=window) if has_shots else qp.density_matrix(window))
    return [first, *pick(rng, [], [pick(rng, *others)])]


def random_program(rng, most_spins, has_channels, has_shots, spins=None):
    spins = spins or min(pick(rng, 1, 2, 2, 3), most_spins)
    wires = pick(rng, [0, 1, 2, 3], [2, 0, 1, 3], ["b", 0, "a", 7])[:spins]
    first = rng.integers(max(spins - 1, 1))
    window = wires[first : first + 2]
    terms, jumps = _terms(rng, wires), _jumps(rng, wires)
    field = _number(rng)
    point = {
        "angle": pick(rng, 0.0, np.pi / 2, rng.uniform(0, 3)),
        "coupling": _number(rng),
        "field": field,
        "other field": pick(rng, field, field, -field, _number(rng)),
        "rate": pick(rng, 0.0, 0.3, 0.3, rng.uniform(0, 1)),
        "shape": _number(rng),
        "height": _number(rng),
        "time": pick(rng, 0.5, np.pi / 4, 1.0, rng.uniform(0.1, 2)),
    }
    used = {"angle", "time", *(term.weight for term in terms), *(jump.rate for jump in jumps)}
    used |= {"shape" for jump in jumps if jump.admixture}
    names = [name for name in PARAMETERS if name in used]
    trained = [str(name) for name in rng.permutation(names)[: rng.integers(1, 4)]]
    return Program(
        wires,
        _gates(rng, wires, has_channels),
        terms,
        jumps,
        pick(rng, 1, 1, 1, 2),
        _gates(rng, window, has_channels),
        _measurements(rng, window, wires, has_shots),
        point,
        trained,
    )
