"""One sweep of truncated two-spin steps, in the package's MPS and in quimb's.

Run from the checkout as `python -m benchmarks.compression.tebd`, after `pip install quimb`.
"""

import time

import numpy as np
import quimb.tensor
import scipy.stats

from pennylane_lindblad.circuits.mps.mps import Mps

LENGTH = 20
SWEEPS = 8
"""The first half fills the bond dimension, and the second is timed."""


def seconds_per_sweep(apply):
    matrix = scipy.stats.ortho_group.rvs(16, random_state=0)
    times = []
    for sweep in range(SWEEPS):
        rightwards = sweep % 2 == 0
        positions = range(LENGTH - 1)
        start = time.process_time()
        for position in positions if rightwards else reversed(positions):
            apply(position, matrix, rightwards)
        times.append(time.process_time() - start)
    return np.median(times[SWEEPS // 2 :])


def in_quimb(bond):
    state = quimb.tensor.MPS_rand_state(LENGTH, 1, phys_dim=4, seed=0)

    def apply(position, matrix, rightwards):
        absorb = "right" if rightwards else "left"
        state.gate_split_(matrix, (position, position + 1), max_bond=bond, absorb=absorb)

    return apply


def main():
    print("| Bond dimension | quimb's time over the package's |")
    for bond in (16, 32, 64):
        own = seconds_per_sweep(Mps.all_zero(LENGTH, 0.0, bond).apply)
        print(f"| {bond} | {seconds_per_sweep(in_quimb(bond)) / own:.1f} |")


if __name__ == "__main__":
    main()
