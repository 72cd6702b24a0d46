"""The gain of `vmap` over a loop, and the memory of a reverse pass against the number of steps.

Run from the checkout as `python -m benchmarks.variational.transforms`.
"""

import timeit

import jax
import numpy as np
import pennylane as qp

import pennylane_lindblad as qlb
from tests.reference import ising

TIMES = np.linspace(0, 2, 11)


def seconds(function):
    function()
    return min(timeit.repeat(lambda: jax.block_until_ready(function()), number=1, repeat=3))


def main():
    jax.config.update("jax_enable_x64", True)
    ansatz = qlb.solve(ising(2), "00", TIMES, tol=1e-3).ansatz

    def curve(rate, **options):
        return qlb.solve(ising(2, rate), "00", TIMES, qp.Z(0), ansatz=ansatz, **options).expect[0]

    rates = np.linspace(0.3, 0.7, 32)
    single = jax.jit(curve)
    batched = jax.jit(jax.vmap(curve))
    loops = {"plain solves": curve, "jitted solves": single}
    mapped = seconds(lambda: batched(rates))
    for name, function in loops.items():
        difference = np.abs(batched(rates) - np.array([function(rate) for rate in rates])).max()
        gain = seconds(lambda function=function: [function(rate) for rate in rates]) / mapped
        print(f"vmap over 32 rates against a loop of {name}: {gain:.2f} times as fast, ", end="")
        print(f"largest difference {difference:.0e}")

    for dt in (1e-2, 1e-4):
        slope = jax.jit(jax.grad(lambda rate, dt=dt: curve(rate, method=qlb.TDVA(dt))[-1]))
        size = slope.lower(0.5).compile().memory_analysis().temp_size_in_bytes
        print(f"reverse pass over {2 / dt:,.0f} steps: {size / 1e3:.0f} kB")


if __name__ == "__main__":
    main()
