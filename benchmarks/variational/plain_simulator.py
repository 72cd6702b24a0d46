"""Time compiled solves of the Ising ring on the native loops, and on the simulator in plain JAX.

Run from the checkout as `python -m benchmarks.variational.plain_simulator`.
"""

from unittest import mock

import jax

from benchmarks.variational.tolerance import ising, judge_and_time
from pennylane_lindblad.variational.simulator import kernel


def main():
    print("| Spins | Native | Plain | Ratio | True errors |")
    print("|---|---|---|---|---|")
    for spins in (2, 3, 4):
        _, native_true, native = judge_and_time(ising(spins))
        jax.clear_caches()
        with mock.patch.object(kernel, "is_native", return_value=False):
            _, plain_true, plain = judge_and_time(ising(spins))
        jax.clear_caches()
        print(
            f"| {spins} | {native:.3f} s | {plain:.3f} s | {plain / native:.1f} | "
            f"{native_true.max():.2e}, {plain_true.max():.2e} |"
        )


if __name__ == "__main__":
    main()
