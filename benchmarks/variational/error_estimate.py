"""Judge the error estimate against QuTiP on seeded random models.

Run from the checkout as `python -m benchmarks.variational.error_estimate`.
"""

import argparse
import functools
import time
import warnings

import numpy as np

import pennylane_lindblad as qlb
from benchmarks.judges.random_models import draw, draw_structured
from tests.reference import distance, evolve

JUDGE = 1e-10
"""QuTiP's own error, below which a distance says nothing."""


def judge(case, **options):
    """The result, and its true distance to the exact state at each time."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qlb.AccuracyWarning)
        model = qlb.Lindbladian(case.hamiltonian, case.jumps)
        result = qlb.solve(model, case.state, case.times, tol=case.tol, **options)
    exact = evolve(case.hamiltonian, case.jumps, case.state, case.times)
    return result, distance(result.states, exact[: len(result.times)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=200, help="models of 1 to 3 spins")
    parser.add_argument("--large", type=int, default=6, help="models of 4 spins")
    parser.add_argument("--structured", type=int, default=60, help="conserving or fast models")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--method", choices=["TDVA", "VTC"], default="TDVA")
    args = parser.parse_args()
    draws = [(draw, args.models), (functools.partial(draw, spins=4), args.large)]
    draws += [(draw_structured, args.structured)]
    rows = []
    for seed, make in [(args.first + k, make) for make, count in draws for k in range(count)]:
        case = make(seed)
        start = time.perf_counter()
        result, true = judge(case, method=getattr(qlb, args.method)())
        least = (result.error / np.maximum(true - JUDGE, 1e-300)).min()
        # A state that never moves has no error to compare with.
        ratio = result.error.max() / true.max() if true.max() > JUDGE else np.nan
        rows.append((result.converged, true.max() > case.tol, least, ratio))
        print(
            f"{seed:4} {case.name:72} estimate/tol {result.error.max() / case.tol:5.2f} "
            f"estimate/true {ratio:6.1f} (least {min(least, 999):5.2f}) "
            f"{result.ansatz.num_params:3} parameters {time.perf_counter() - start:5.1f} s "
            f"{result.message or ''}",
            flush=True,
        )
    converged, missed, least, ratio = map(np.array, zip(*rows, strict=True))
    print(f"\n{len(rows)} models, {converged.sum()} converged")
    print(f"converged but outside tol: {(converged & missed).sum()}")
    print(f"estimate below the true error at any time: {(least < 1).sum()}")
    print(f"estimate / true error: least {least.min():.2f}, median {np.nanmedian(ratio):.2f}")


if __name__ == "__main__":
    main()
