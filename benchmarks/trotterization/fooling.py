"""Whether the `error` of `trotter` holds on models that are built to fool it.

Run from the checkout as `python -m benchmarks.trotterization.fooling TABLE [FIRST STOP]`, where
TABLE is given, fitted or any. The numbers are a range of seeds. Those below 2,000 served to design
the estimate, so it is judged on later ones.
"""

import argparse
import time

import numpy as np
import qutip

import pennylane_lindblad as qlb
from benchmarks.judges import fooling
from benchmarks.judges.lattices import run_fused
from benchmarks.judges.spin_chains import emitted, words_of

JUDGE_ERROR = 1e-9
"""Where the steps are exact, what is left is the error of the judge."""


def given_state(seed):
    """For the plain plan and the extrapolated one: the steps, the true error and its estimate."""
    case = fooling.fooling_model(seed)
    exact = fooling.exact_values(case)
    for name, extrapolate in ("plain", False), ("extrapolated", True):
        plan = case.plan(extrapolate=extrapolate)
        true = np.abs(fooling.planned_values(case, plan) - exact).max()
        yield f"{case.spins}, {name}", plan.steps[-1], true, plan.error[-1]


def fitted(seed):
    """The same with `fit=True`, and the share of the plain plan's CNOTs that it takes."""
    case = fooling.fooling_model(seed)
    plan = case.plan(fit=True)
    true = np.abs(fooling.planned_values(case, plan) - fooling.exact_values(case)).max()
    circuits = plan._plans[-1].circuits
    is_fitted = plan._plans[-1].check[0] == 1
    share = circuits[0].cnots / circuits[1].cnots if is_fitted else 1
    yield f"{case.spins}, {share:.2f} of the CNOTs", plan.steps[-1], true, plan.error[-1]


def random_kets(rng, spins):
    """Two random products, a GHZ state, and a state that is random as a whole."""

    def ket(size):
        return qutip.rand_ket(size, seed=rng).full().ravel()

    products = [ket(2), ket(2)]
    for _ in range(spins - 1):
        products = [np.kron(product, ket(2)) for product in products]
    ghz = np.zeros(2**spins, complex)
    ghz[[0, -1]] = 0.5**0.5
    return [*products, ghz, ket(2**spins)]


def any_state(seed):
    """A plan for any state of nine spins, on random inputs, and if it is closed on the worst."""
    case = fooling.fooling_model(seed, spins=9)
    plan = qlb.trotter(case.model(), None, [0, case.end])
    kets = random_kets(np.random.default_rng(seed), case.spins)
    if case.jumps:
        steps = list(emitted(plan.template, -1))
        misses = []
        for ket in kets[1:]:
            found = run_fused(steps, case.spins, start=words_of(np.outer(ket, ket.conj())))
            misses.append(case.judged(found - words_of(case.exact_state(ket=ket))))
    else:
        found = fooling.run_on_kets(plan._gates(-1), np.transpose(kets))
        misses = [
            fooling.judged_in_ket(case, own)
            - fooling.judged_in_ket(case, fooling.exact_kets(case, ket))
            for own, ket in zip(found.T, kets, strict=True)
        ]
        yield "9, worst input", plan.steps[-1], fooling.worst_error(case, plan), plan.error[-1]
    yield "9, random inputs", plan.steps[-1], np.abs(misses).max(), plan.error[-1]


def main():
    tables = {"given": (given_state, 150), "fitted": (fitted, 50), "any": (any_state, 30)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("seeds", nargs="*", type=int)
    arguments = parser.parse_args()
    rows_of, count = tables[arguments.table]
    print("| Seed | Kind | Spins | Steps | True error | `error` | CPU seconds |")
    ratios = []
    for seed in range(*arguments.seeds or (2000, 2000 + count)):
        kind = fooling.KINDS[seed % len(fooling.KINDS)].__name__
        start = time.process_time()
        try:
            for name, steps, true, estimate in rows_of(seed):
                ratios.append((estimate + JUDGE_ERROR) / max(true, JUDGE_ERROR))
                seconds = time.process_time() - start
                row = f"{steps} | {true:.2g} | {estimate:.2g} | {seconds:.0f}"
                print(f"| {seed} | {kind} | {name} | {row} |", flush=True)
        except ValueError as refusal:
            print(f"| {seed} | {kind} | refused: {refusal} |", flush=True)
    print("Estimate over truth, least and median:", np.quantile(ratios, [0, 0.5]).round(2))
    assert min(ratios) >= 1


if __name__ == "__main__":
    main()
