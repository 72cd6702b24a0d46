"""Time the models of a first course beside QuTiP's `mesolve`, once compiled.

Run from the checkout as `python -m benchmarks.variational.everyday`.
"""

import argparse
import statistics
import time
from typing import NamedTuple

import numpy as np
import qutip

import pennylane_lindblad as qlb
from tests.reference import TIGHT, distance

X, Y, Z, S = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.sigmam()


class Model(NamedTuple):
    hamiltonian: object
    jumps: list
    state: qutip.Qobj
    end: float

    @property
    def times(self):
        return np.linspace(0, self.end, 41)

    def exact(self, **options):
        start = qutip.ket2dm(self.state) if self.state.isket else self.state
        return qutip.mesolve(self.hamiltonian, start, self.times, self.jumps, options=options)

    def solve(self, **options):
        model = qlb.Lindbladian(self.hamiltonian, self.jumps)
        return qlb.solve(model, self.state, self.times, **options)

    def true_error(self, result):
        return distance(result.states, [state.full() for state in self.exact(**TIGHT).states])


def cavity_and_atom(levels=15):
    a = qutip.destroy(levels) & qutip.qeye(2)
    b = qutip.qeye(levels) & qutip.destroy(2)
    hamiltonian = 2 * np.pi * (a.dag() * a + b.dag() * b) + 0.1 * np.pi * (
        a.dag() * b + b.dag() * a
    )
    return Model(hamiltonian, [0.005**0.5 * a, 0.05**0.5 * b], qutip.basis([levels, 2], [0, 1]), 25)


def one_flip(spins=4):
    def on(op, j):
        return qutip.expand_operator(op, [2] * spins, j)

    bonds = [(0.5, X), (0.5, Y), (0.3, Z)]
    hamiltonian = sum(c * on(p, j) * on(p, j + 1) for j in range(spins - 1) for c, p in bonds)
    hamiltonian += sum(3 * on(Z, j) for j in range(spins))
    state = qutip.basis([2] * spins, [1] + [0] * (spins - 1))
    return Model(hamiltonian, [0.15 * on(Z, j) for j in range(spins)], state, 12)


def kerr(levels=12):
    a = qutip.destroy(levels)
    return Model(0.5 * a.dag() ** 2 * a**2, [0.2 * a], qutip.coherent(levels, 1.5), 4)


def lab_frame():
    hamiltonian = [5 * np.pi * Z, [X, lambda t: 0.06 * np.cos(10 * np.pi * t)]]
    return Model(hamiltonian, [0.05 * S], qutip.basis(2, 1), 120)


MODELS = {
    "Cavity and atom": cavity_and_atom,
    "One flip": one_flip,
    "Lab frame": lab_frame,
    "Kerr": kerr,
}


def timed(call, rounds):
    """The last result, and the median time."""
    seconds = []
    for _ in range(rounds):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return result, statistics.median(seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MODELS), help="the models to run")
    print("| Model | Estimate | True error | CNOTs | First call | Later calls | QuTiP | Ratio |")
    print("|---|---|---|---|---|---|---|---|")
    for name in parser.parse_args().names:
        model = MODELS[name]()
        _, first = timed(model.solve, 1)
        result, ours = timed(model.solve, 1 if first > 20 else 3)
        _, theirs = timed(lambda model=model: model.exact(nsteps=10**6), 7)
        print(
            f"| {name} | {result.error.max():.1e} | {model.true_error(result).max():.1e} | "
            f"{result.resources.cnots} | {first:.1f} s | {ours:.2f} s | {1e3 * theirs:.1f} ms | "
            f"{ours / theirs:,.0f}× |",
            flush=True,
        )


if __name__ == "__main__":
    main()
