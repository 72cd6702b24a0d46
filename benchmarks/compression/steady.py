"""Circuits for steady states: whether their `error` holds, and what long chains take.

Run from the checkout as `python -m benchmarks.compression.steady TABLE`, where TABLE is random,
hidden, constrained, long, stiff, reservoirs, chains, twenty or chip. The last needs the qiskit
extra.
"""

import argparse
import collections
import multiprocessing
import resource
import time
import warnings

import networkx as nx
import numpy as np
import pennylane as qp

import pennylane_lindblad as qlb
from benchmarks.judges import lattices, steady
from benchmarks.judges.constrained import KINDS, draw
from benchmarks.judges.spin_chains import words_of
from benchmarks.judges.stiff import draw as draw_stiff


def compressed(case, observables=(), **options):
    return qlb.compress(case.model(), case.start, [0, np.inf], observables, **options)


def judged(cases, limit_of):
    print("| Seed | Spins | CNOTs | True error | `error` | Warning |")
    for seed, case in enumerate(cases):
        short = compressed(case)
        true = np.abs(words_of(short.states[-1] - limit_of(case))).max()
        assert true <= short.error[-1]
        row = f"{short.cnots[-1]} | {true:.2g} | {short.error[-1]:.2g} | {short.message}"
        print(f"| {seed} | {case.spins} | {row} |", flush=True)


def random():
    judged(map(steady.random_model, range(40)), steady.unique_limit)


def hidden():
    judged(map(steady.hidden_model, range(20)), steady.limit_from_start)
    short = compressed(steady.with_slow_spin(12, 5), [qp.Z(5)])
    assert abs(short.expect[0, -1] + 1) <= short.error[-1]
    print("A chain of 12 with one slow spin:", short.message)


def window_error(difference, spins):
    """The largest word of a matrix within six neighbours."""
    words = np.abs(words_of(difference))
    width = min(spins, 6)
    firsts = range(spins - width + 1)
    return max(words.reshape(4**first, 4**width, -1)[0, :, 0].max() for first in firsts)


def honesty(seeds, sizes, engines):
    print("| Seed | Kind | Spins | Detuning | Engine | CNOTs | True error | `error` | Seconds |")
    outcomes = {engine: collections.Counter() for engine in engines}
    for seed in seeds:
        case = draw(seed, sizes[seed // len(KINDS) % len(sizes)])
        limit = case.limit()
        kind = KINDS[seed % len(KINDS)].__name__ + ("" if case.unitary is None else ", rotated")
        detuning = np.abs([0, *case.detunings]).max()
        for engine in engines:
            start = time.process_time()
            short = case.compressed(engine=engine)
            seconds = time.process_time() - start
            true = window_error(short.states[-1] - limit, case.spins)
            # The judge's own rounding is allowed for.
            is_honest = true <= short.error[-1] + 1e-8
            outcomes[engine].update(all=1, converged=short.converged, too_low=int(not is_honest))
            row = f"{short.cnots[-1]} | {true:.2g} | {short.error[-1]:.2g} | {seconds:.1f}"
            model = f"{seed} | {kind} | {case.spins} | {detuning:.0f}"
            print(f"| {model} | {engine} | {row} |", flush=True)
    for engine, counts in outcomes.items():
        print(f"{engine}: {counts['converged']} of {counts['all']} converged,", end=" ")
        print(f"and `error` was too low in {counts['too_low']}")
    assert not any(counts["too_low"] for counts in outcomes.values())


def constrained():
    """Sixty chains with dark or frozen starts, kinetic constraints and detunings up to 10⁴."""
    honesty(range(6000, 6060), (3, 4, 5), ("dense", "chain"))


def long():
    """The same kinds on nine spins."""
    honesty(range(9000, 9018), (9,), ("chain",))


def stiff():
    """Two hundred models of three spins, with terms from 10⁻¹¹ to 10⁴."""
    converged = 0
    for seed in range(200):
        case = draw_stiff(seed)
        short = qlb.compress(case.model(), case.start, [0, np.inf])
        true = np.abs(words_of(short.states[-1]).ravel() - case.limit()).max()
        assert true <= short.error[-1] + 1e-12, seed
        converged += short.converged
    print(f"{converged} of 200 converged, and `error` was never too low")


def reservoirs():
    """XX chains of 12, whose four rates are drawn between 0 and 2."""
    print("| Rates | CNOTs | True error | `error` | CPU seconds |")
    for rates in np.random.default_rng(12).uniform(0, 2, (10, 4)):
        observables, exact = steady.reservoir_values(12, rates)
        start = time.process_time()
        short = compressed(steady.between_reservoirs(12, rates), observables)
        seconds = time.process_time() - start
        true = np.abs(short.expect[:, -1] - exact).max()
        row = f"{short.cnots[-1]} | {true:.2g} | {short.error[-1]:.2g} | {seconds:.0f}"
        print(f"| {rates.round(2)} | {row} |", flush=True)
        assert true <= short.error[-1]


def timed(build, arguments, tol):
    case = build(*arguments)
    observables, exact = steady.ballistic_values(case.spins)
    start = time.process_time()
    short = compressed(case, observables, tol=tol)
    seconds = time.process_time() - start
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    has_closed_form = build is steady.transport and len(arguments) == 1
    true = f"{np.abs(short.expect[:, -1] - exact).max():.2g}" if has_closed_form else ""
    return f"{short.cnots[-1]} | {true} | {short.error[-1]:.2g} | {seconds:.0f} | {gigabytes:.2f}"


def timings(*rows):
    """Each has a process of its own, whose peak memory includes the imports."""
    print("| Model | `tol` | CNOTs | True error | `error` | CPU seconds | GB |")
    for name, *given in rows:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(f"| {name} | {given[-1]:g} | {pool.apply(timed, given)} |", flush=True)


def chains():
    timings(
        ("Transport, 12 spins", steady.transport, (12,), 1e-2),
        ("The same with Δ = 1, μ = 0.3", steady.transport, (12, 1.0, 0.3), 2e-2),
        ("Ising, 50 spins", lattices.ising_on, (nx.path_graph(50),), 1e-2),
    )


def twenty():
    timings(("Transport, 20 spins", steady.transport, (20,), 1e-2))


def chip():
    """Six spins between reservoirs, on a fake chip whose waiting qubits decay."""
    from qiskit_ibm_runtime.fake_provider import FakeTorino

    from tests.chip_cases import waiting

    backend = waiting(FakeTorino)
    observables, exact = steady.ballistic_values(6)
    current = qp.sum(*(qp.X(j) @ qp.Y(j + 1) - qp.Y(j) @ qp.X(j + 1) for j in range(5))) / 5
    short = compressed(steady.transport(6), noise=backend)
    execution = qlb.Execution(mitigation="readout")
    options = {"device": backend, "shots": 100_000, "seed": 0, "execution": execution}
    found = short.measure([*observables, current], **options)
    errors = np.abs(found.expect[:, -1] - [*exact, 1])
    stated = (found.expect_error + 2 * found.stderr)[:, -1]
    print(f"{short.cnots[-1]} CNOTs, error {short.error[-1]:.2g}; {found.resources}")
    print(f"Largest error of a word: {errors[:-1].max():.2g}")
    print(f"Error of the current: {errors[-1]:.2g}, stated as {stated[-1]:.2g}")


def main():
    every = random, hidden, constrained, long, stiff, reservoirs, chains, twenty, chip
    tables = {table.__name__: table for table in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    warnings.simplefilter("ignore", qlb.AccuracyWarning)
    tables[parser.parse_args().table]()


if __name__ == "__main__":
    main()
