"""The CNOTs of `compress` beside Trotter's, with QuTiP and `default.mixed` as the judges.

Run from the checkout as `python -m benchmarks.compression.compress rings` or `… random`.
"""

import argparse
import time

import numpy as np

import pennylane_lindblad as qlb
from benchmarks.judges import spin_chains
from benchmarks.judges.spin_chains import Trotter, on_default_mixed, run_dense, words_of


def compare(chain, tol):
    """The result, its true error, its seconds, and the CNOTs of the best Trotter circuit."""
    exact, model, start = chain.exact(), chain.model(), time.perf_counter()
    result = qlb.compress(model, chain.start, [0, chain.end], tol=tol)
    seconds = time.perf_counter() - start
    true = np.abs(words_of(on_default_mixed(result, -1, len(chain.start))) - exact).max()
    cnots, _ = Trotter(chain).best(lambda s: np.abs(run_dense(s, chain.start) - exact).max(), tol)
    return result, true, seconds, cnots


def rings():
    """`solve` has another measure of error, so the others are held to the error that it reaches."""
    print("| Spins | Error | `solve` | Trotter | `compress` | Its time |\n" + "|---" * 6 + "|")
    for spins in range(3, 7):
        chain = spin_chains.ising(spins)
        loose = 3e-2 if spins < 5 else 5e-2
        solved = qlb.solve(chain.model(), chain.start, [0, chain.end], tol=loose)
        reached = np.abs(words_of(solved.states[-1]) - chain.exact()).max()
        for tol, cnots in (1e-2, ""), (reached, solved.resources.cnots):
            result, true, seconds, trotter = compare(chain, tol)
            assert true <= result.error[-1] <= tol
            row = spins, f"{tol:.1e}", cnots, trotter, result.cnots[-1], f"{seconds:.0f} s"
            print("|", " | ".join(map(str, row)), "|", flush=True)


def random(count):
    rows = []
    for seed in range(count):
        chain, tol = spin_chains.random_chain(seed), 10 ** -(2 + seed % 5 / 4)
        result, true, seconds, trotter = compare(chain, tol)
        rows.append((true <= tol, result.error[-1] < true, result.cnots[-1] / trotter, seconds))
        print(f"{seed}: {len(chain.start)} spins, tol {tol:.1e}, true error {true:.1e},", end=" ")
        print(f"{result.cnots[-1]} CNOTs against {trotter}, {seconds:.0f} s", flush=True)
    met, below, ratios, seconds = np.array(rows).T
    print(f"| Within `tol` | {met.sum():.0f} of {count} |")
    print(f"| `error` below the true error | {below.sum():.0f} |")
    print(f"| CNOTs over Trotter's: geometric mean | {np.exp(np.log(ratios).mean()):.2f} |")
    print(f"| The same: largest | {ratios.max():.2f} |")
    print(f"| Time: median and longest | {np.median(seconds):.0f} s, {seconds.max():.0f} s |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["rings", "random"])
    parser.add_argument("--count", type=int, default=50, help="random models to draw")
    arguments = parser.parse_args()
    rings() if arguments.table == "rings" else random(arguments.count)


if __name__ == "__main__":
    main()
