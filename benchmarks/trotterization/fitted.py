"""Fitted steps for any state, against the shortest Trotter circuits with the same true error.

Run from the checkout as `python -m benchmarks.trotterization.fitted TABLE [MODEL ...]`, where TABLE
is cnots, scaling or chip. The last needs the qiskit extra.
"""

import argparse
import functools
import itertools
import resource
import time

import networkx as nx
import numpy as np
import scipy.linalg

import pennylane_lindblad as qlb
from benchmarks.judges import fooling, lattices, spin_chains
from benchmarks.judges.random_models import LOWER
from benchmarks.judges.spin_chains import SpinChain, Trotter, words_of
from benchmarks.trotterization.fooling import random_kets


def uniform(pairs, couplings, field, rate, end=2):
    spins = np.max(pairs) + 1
    bonds = {tuple(pair): np.diag(couplings) for pair in pairs}
    jumps = [[rate**0.5 * LOWER]] * spins
    return SpinChain(bonds, [[field, 0, 0]] * spins, jumps, "0" * spins, end)


def ising_like(case):
    return uniform([sites for sites in case.supports() if len(sites) == 2], [0, 0, 1.0], 1, 0.5)


LEGS_THEN_RUNGS = [(j, j + 2) for j in range(6)] + [(j, j + 1) for j in range(0, 8, 2)]
MODELS = {
    "square": ising_like(lattices.square(3, 3)),
    "chain": spin_chains.ising(9, ring=False),
    "heavy-hex": ising_like(lattices.heavy_hex(9)),
    "XY": uniform(list(nx.path_graph(9).edges), [0.5, 0.5, 0], 0.5, 0.3, end=3),
    "ladder": uniform(LEGS_THEN_RUNGS, [0.5, 0.5, 0.25], 0.3, 0.3),
    "disordered": spin_chains.ising(9, ring=False, rng=np.random.default_rng(0)),
}


class Judge:
    """The largest error of a circuit over six inputs: four products, GHZ, and a random state."""

    def __init__(self, chain):
        self.case = lattices.Lattice(*chain.operators(), chain.start, chain.end)
        spins = self.case.spins
        kets = [fooling.product_ket(start[:spins]) for start in ("0" * spins, "01" * spins)]
        kets += random_kets(np.random.default_rng(0), spins)
        self.inputs = [words_of(np.outer(ket, ket.conj())) for ket in kets]
        self.exact = [self.case.judged(words_of(self.case.exact_state(ket=ket))) for ket in kets]

    def error(self, steps, count=6):
        steps = lattices.fused(steps)
        spins = self.case.spins
        runs = (lattices.run_fused(steps, spins, start=start) for start in self.inputs[:count])
        pairs = zip(runs, self.exact, strict=False)
        return max(np.abs(self.case.judged(run) - exact).max() for run, exact in pairs)


def every_step(chain):
    """For each order of the groups, the slots of so many of Strang's steps."""
    peer = Trotter(chain)
    return [functools.partial(peer.slots, order) for order in peer.orders]


def less_often(chain):
    """The same for Strang's splitting of the jumps and of H, with up to four steps of H inside."""
    spins = len(chain.start)
    closed = Trotter(chain._replace(jumps=[[]] * spins))
    jumps = Trotter(chain._replace(fields=np.zeros((spins, 3)))).sites

    def slots(order, inner, is_centred, count):
        steps = [(group, time / count) for group, time in closed.slots(order, inner)]
        step = [(jumps, chain.end / count / 2), *steps, (jumps, chain.end / count / 2)]
        if is_centred:
            half = [(group, time / 2) for group, time in steps]
            step = [*half, (jumps, chain.end / count), *half]
        runs = itertools.groupby(step * count, lambda slot: id(slot[0]))
        merged = [list(run) for _, run in runs]
        return [(run[0][0], sum(time for _, time in run)) for run in merged]

    # The fields cost nothing, so they are never outermost or innermost if bonds can be.
    orders = [[first, closed.sites, *rest] for first, *rest in itertools.permutations(closed.bonds)]
    orders += [[closed.sites, *closed.bonds]] * (len(closed.bonds) == 1)
    shapes = [(2, False), (3, False), (4, False), (1, True), (2, True)]
    return [functools.partial(slots, order, *shape) for order in orders for shape in shapes]


def size_of(slots):
    """The CNOTs and the resets."""
    terms = [term for group, _ in slots for term in group]
    resets = sum(len(sites) == 1 and cnots > 0 for sites, _, cnots in terms)
    return sum(cnots for _, _, cnots in terms), resets


def transfer_matrices(slots):
    for group, duration in slots:
        for sites, generator, _ in group:
            yield sites, scipy.linalg.expm(duration * generator)


class Peer:
    """The best of some kinds of Trotter circuit. Each is tried once, and the best three in full."""

    def __init__(self, judge, kinds):
        self.error = functools.cache(lambda kind, n: judge.error(transfer_matrices(kind(n))))

        def price(kind):
            return size_of(kind(6))[0] * judge.error(transfer_matrices(kind(6)), 3) ** 0.5

        self.kinds = sorted(kinds, key=price)[:3]

    def shortest(self, error):
        sizes = []
        for kind in self.kinds:
            count = max(round(6 * (self.error(kind, 6) / error) ** 0.5), 1)
            while self.error(kind, count) > error:
                count += 1
            while count > 1 and self.error(kind, count - 1) <= error:
                count -= 1
            sizes.append(size_of(kind(count)))
        return min(sizes)


def cnots(names):
    print("| Model | `tol` | CNOTs, resets | True error | `error` | Trotter | Rare damping | s |")
    ratios = []
    for name in names or MODELS:
        chain = MODELS[name]
        judge = Judge(chain)
        peers = [Peer(judge, kinds(chain)) for kinds in (every_step, less_often)]
        for tol in (1e-2, 3e-3):
            start = time.process_time()
            plan = qlb.trotter(chain.model(), None, [0, chain.end], tol=tol, fit=True)
            seconds = time.process_time() - start
            true = judge.error(spin_chains.emitted(plan.template, -1))
            assert true <= plan.error[-1] <= tol
            ours = plan.resources.cnots, plan.resources.resets
            plain, rare = (peer.shortest(true) for peer in peers)
            sizes = [f"{count:,}, {resets}" for count, resets in (ours, plain, min(plain, rare))]
            row = f"{sizes[0]} | {true:.2g} | {plan.error[-1]:.2g} | {sizes[1]} | {sizes[2]}"
            print(f"| {name} | {tol:g} | {row} | {seconds:.0f} |", flush=True)
            ratios.append(np.divide(ours, [plain, min(plain, rare)]))
    for title, rows in ("first four models", ratios[:8]), ("others", ratios[8:]):
        if rows:
            means = np.exp(np.log(rows).mean(axis=0)).round(2).tolist()
            print(f"Geometric means of the {title}, against both peers:", means)


def scaling(_):
    """A 10 × 10 lattice for any state."""
    model = lattices.square(10, 10).model()
    for fit in (False, True):
        start = time.process_time()
        plan = qlb.trotter(model, None, [0, 2], fit=fit)
        seconds = time.process_time() - start
        gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        size = f"{plan.resources.cnots:,} CNOTs, {plan.resources.resets:,} resets"
        print(f"fit={fit}: {size}, {seconds:.0f} s, {gigabytes:.2f} GB", flush=True)


def chip(_):
    """A heavy-hex lattice of 50 spins, as `measure` would submit it to `FakeTorino`."""
    from benchmarks.execution.chips import ROUTING_HEADER, routing_row

    print(ROUTING_HEADER)
    for end, fit in itertools.product((0.5, 2), (False, True)):
        plan = lattices.heavy_hex(50)._replace(end=end).plan(fit=fit)
        print(routing_row(f"t = {end}, fit={fit}, {plan.steps[-1]} steps", plan), flush=True)


def main():
    tables = {table.__name__: table for table in (cnots, scaling, chip)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("models", nargs="*")
    arguments = parser.parse_args()
    tables[arguments.table](arguments.models)


if __name__ == "__main__":
    main()
