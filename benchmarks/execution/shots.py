"""Solve with 10,000 shots over several seeds, with QuTiP as the judge.

The device is lightning, or with `--noise` a noisy `default.mixed`.
Run from the checkout as `python -m benchmarks.execution.shots --spins 1 --seeds 5`.
"""

import argparse
import time
import warnings

import numpy as np
import pennylane as qp

import pennylane_lindblad as qlb
from tests import reference
from tests.device_cases import noisy_device

TIMES = np.linspace(0, 2, 11)


def judged(spins, **options):
    """A result, the error of its magnetisation, its true distance, and its read-out's z-scores."""
    magnetisation = sum(qp.Z(j) for j in range(spins)) / spins
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qlb.AccuracyWarning)
        model = reference.ising(spins)
        result = qlb.solve(model, "0" * spins, TIMES, [magnetisation], tol=0.1, **options)
    exact, matrix = reference.ising_states(spins, TIMES), reference.dense(magnetisation, spins)
    truth, held = (np.einsum("tij,ji->t", s, matrix).real for s in (exact, result.states))
    scores = (result.expect[0] - held) / np.maximum(result.stderr[0], 1e-12)
    miss = np.abs(result.expect[0] - truth).max()
    return result, miss, reference.distance(result.states, exact), scores


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spins", type=int, default=1)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--vtc", action="store_true")
    parser.add_argument("--noise", type=float, help="depolarise both wires after each CNOT")
    args = parser.parse_args()
    options = {"shots": 10_000, "method": qlb.VTC() if args.vtc else qlb.TDVA()}
    print("seed  magnetisation  distance  estimate  least ratio  circuits  CNOTs  seconds")
    scores = []
    for seed in range(args.seeds):
        start = time.perf_counter()
        device = noisy_device(args.noise) if args.noise else qp.device("lightning.qubit")
        result, miss, distance, found = judged(args.spins, device=device, seed=seed, **options)
        scores.append(found)
        print(
            f"{seed:4}  {miss:13.3f}  {distance.max():8.3f}  {result.error.max():8.3f}  "
            f"{np.min(result.error[1:] / distance[1:]):11.1f}  {result.resources.circuits:8}  "
            f"{result.resources.cnots:5}  {time.perf_counter() - start:7.0f}",
            flush=True,
        )
    print(f"spread of the read-out over stderr: {np.sqrt(np.mean(np.square(scores))):.2f}")


if __name__ == "__main__":
    main()
