"""How near `trotter` comes to the fewest steps, whether its `error` holds, and how it scales.

Run from the checkout as `python -m benchmarks.trotterization.trotter TABLE`, where TABLE is small,
extrapolation, large or scaling.
"""

import argparse
import functools
import multiprocessing
import resource
import time

import networkx as nx
import numpy as np
import pennylane as qp

import pennylane_lindblad as qlb
from benchmarks.compression.chains import disordered
from benchmarks.judges import lattices, plain_mps, spin_chains
from pennylane_lindblad.circuits.dense_pass import simulate
from pennylane_lindblad.circuits.steps.splitting import Splitting
from pennylane_lindblad.circuits.tensors import BlockTensors
from pennylane_lindblad.model.local.terms import read_terms
from pennylane_lindblad.trotterization.patches import Patch
from pennylane_lindblad.trotterization.schemes import Scheme, StepGrids

TOLS = 1e-2, 1e-3
HEADER = "| Model | `tol` | Steps | Fewest | True error | `error` |"


def fewest_steps(error_of, guess, least, tol):
    """The least number near `guess` whose true error is within `tol`, by bisection."""
    error_of = functools.cache(error_of)
    failing = passing = max(guess, least)
    stride = 1 + guess // 30
    while error_of(passing) > tol:
        failing, passing, stride = passing, passing + stride, 2 * stride
    while failing >= least and error_of(failing) <= tol:
        passing, failing, stride = failing, max(failing - stride, least - 1), 2 * stride
    while passing - failing > 1:
        middle = (passing + failing) // 2
        failing, passing = (failing, middle) if error_of(middle) <= tol else (middle, passing)
    return passing


def small_rows(case):
    """For each `tol`: the steps, the fewest that would do, the true error and its estimate."""
    exact = case.exact()
    terms = read_terms(case.model(), np.array([0, case.end]), min(TOLS), "trotter")
    splitting, scheme = Splitting(terms), Scheme.of(terms, extrapolate=False)
    grids = StepGrids(terms, 0, case.end, scheme)
    start = simulate(case._replace(end=0).plan()._circuits[0].blocks, case.spins, BlockTensors())
    whole = Patch(splitting, start, words=None, factors=None)

    def error_of(steps):
        unit, multiples = grids.layout(steps)
        words = whole.evolve(start, splitting.strang(grids.grid(unit * multiples[0])))
        return np.abs(case.judged(words) - exact).max()

    for tol in TOLS:
        plan = case.plan(tol=tol)
        true = np.abs(case.circuit_values(plan) - exact).max()

        guess = round(plan.steps[-1] * (true / tol) ** 0.6)
        yield (
            tol,
            plan.steps[-1],
            fewest_steps(error_of, guess, grids.fewest, tol),
            true,
            plan.error[-1],
        )


def show(name, tol, steps, fewest, true, estimate):
    assert true <= estimate <= tol, (name, true, estimate)
    print(f"| {name} | {tol:g} | {steps} | {fewest} | {true:.2g} | {estimate:.2g} |", flush=True)


def small():
    """Models that QuTiP can solve."""
    cases = {
        "Square, 3 × 3": lattices.square(3, 3),
        "Ladder, 2 × 4": lattices.ladder(4),
        "J1–J2, 9 spins": lattices.j1_j2(9),
        "Cluster, 9 spins": lattices.cluster(9),
        "Echo": lattices.echo(),
    }
    cases |= {f"Random {seed}": lattices.random_lattice(seed) for seed in range(30)}
    print(HEADER)
    rows = []
    for name, case in cases.items():
        for row in small_rows(case):
            show(name, *row)
            rows.append(row)
    _, steps, fewest, true, estimate = np.transpose(rows)
    print(
        f"Steps over the fewest, in the geometric mean: {np.exp(np.log(steps / fewest).mean()):.2f}"
    )
    print("Estimate over truth, least and median:", np.quantile(estimate / true, [0, 0.5]).round(2))


def extrapolation():
    """The square lattice of 9 at `tol=1e-3`, measured without shots on `default.mixed`."""
    case = lattices.square(3, 3)
    plain, combined = (case.plan(tol=1e-3, extrapolate=flag) for flag in (False, True))
    observables = [pauli(j) for pauli in (qp.Y, qp.Z) for j in range(9)]
    observables += [pauli(a) @ pauli(b) for pauli in (qp.Y, qp.Z) for a, b in ((0, 1), (1, 4))]
    found = combined.measure(observables, device=qp.device("default.mixed", wires=9), shots=None)
    state = case.exact_state()
    exact = [np.sum(state.T * qp.matrix(op, range(9))).real for op in observables]
    true = np.abs(found.expect[:, -1] - exact)
    assert np.all(true <= found.expect_error[:, -1])
    print(f"Steps: {plain.steps[-1]} plain, and {combined.steps[-1]} with extrapolation")
    print(f"True error {true.max():.2g}, expect_error {found.expect_error.max():.2g}")


def converged(values_of, steps):
    """Richardson's limit from two of the peer's step counts."""
    coarse, fine = values_of(steps), values_of(2 * steps)
    return (4 * fine - coarse) / 3


def lattice_of_twelve():
    """A 3 × 4 lattice, with the peer's own splitting on all 4¹² words as the judge."""
    case, graph = lattices.square(3, 4), nx.grid_2d_graph(3, 4)
    edges = nx.convert_node_labels_to_integers(graph, ordering="sorted").edges
    chain = spin_chains.ising(12)._replace(bonds={pair: np.diag([0, 0, 1.0]) for pair in edges})
    peer = spin_chains.Trotter(chain)

    def judged(steps):
        return case.judged(lattices.run_fused(steps, 12, np.float32)).astype(float)

    exact = converged(lambda steps: judged(peer.steps(peer.orders[0], steps)), 20)
    return case.plan, lambda plan: judged(spin_chains.emitted(plan.template, -1)) - exact


def on_neighbours(windows):
    """Of the words on each six neighbours, those on two."""
    tensors = windows.reshape(-1, *[4] * 6)
    pairs = [np.moveaxis(tensors, (k + 1, k + 2), (-2, -1))[:, 0, 0, 0, 0] for k in range(5)]
    return np.ravel(pairs)


def chain_of_fifty():
    """The disordered chain, with the peer's splitting on a plain matrix product as the judge."""
    chain = disordered(50)
    peer = spin_chains.Trotter(chain)

    def judged(steps):
        return on_neighbours(plain_mps.windows_after(steps, chain.start, bond=48))

    exact = converged(lambda steps: judged(peer.steps(peer.orders[0], steps)), 20)
    plan = functools.partial(qlb.trotter, chain.model(), chain.start, [0, chain.end])
    return plan, lambda plan: judged(spin_chains.emitted(plan.template, -1)) - exact


def large():
    """Models past QuTiP's reach. Their fewest steps follow from the square law of the error."""
    print(HEADER)
    for name, build in ("Chain of 50", chain_of_fifty), ("Square, 3 × 4", lattice_of_twelve):
        plan_for, misses = build()
        for tol in TOLS:
            plan = plan_for(tol=tol)
            steps, true = plan.steps[-1], np.abs(misses(plan)).max()
            show(name, tol, steps, int(np.ceil(steps * (true / tol) ** 0.5)), true, plan.error[-1])


def timed_plan(build, *size):
    model = build(*size).model()
    start = time.process_time()
    plan = qlb.trotter(model, "0" * model.num_spins, [0, 1, 2])
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return plan.steps[-1], plan.cnots[-1], time.process_time() - start, gigabytes


def scaling():
    """Each plan has a process of its own, whose peak memory includes the imports."""
    print("| Lattice | Steps | CNOTs | CPU seconds | GB |")
    for name, *given in (
        ("Square, 10 × 10", lattices.square, 10, 10),
        ("Square, 25 × 40", lattices.square, 25, 40),
        ("Heavy-hex, 100", lattices.heavy_hex, 100),
        ("Heavy-hex, 1,000", lattices.heavy_hex, 1000),
    ):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            row = pool.apply(timed_plan, given)
        print("| {} | {} | {:,} | {:.1f} | {:.2f} |".format(name, *row), flush=True)


def main():
    tables = {table.__name__: table for table in (small, extrapolation, large, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    tables[parser.parse_args().table]()


if __name__ == "__main__":
    main()
