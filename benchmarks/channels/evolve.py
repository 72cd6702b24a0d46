"""The values and gradients of `evolve` between random gates, against QuTiP's, on three simulators.

Run from the checkout as `python -m benchmarks.channels.evolve [FIRST STOP]`, for a range of seeds.
Each model has a rate of zero if its seed is odd. The gradient is taken in turn by `grad` alone,
under `jit`, and under `jit` and `vmap`.
"""

import sys

import jax
import numpy as np
import pennylane as qp

from tests.evolution_cases import random_case

DEVICES = "default.mixed", "lindblad.mixed", "lindblad.variational"
TOL = 1e-2


def transformed(case, name, seed):
    """The value and the gradient. Under `jit`, the steps are those that `grad` alone takes."""
    device = qp.device(name, wires=case.spins)
    if seed // 3 % 3 == 0:
        return jax.value_and_grad(case.qnode(device))(case.point)
    found = []

    def record_steps(p):
        tape = qp.workflow.construct_tape(case.qnode(device), level="top")(p)
        found.extend(op.steps for op in tape.operations if hasattr(op, "steps"))
        return p[0]

    jax.grad(record_steps)(case.point)
    function = jax.value_and_grad(case.qnode(device, steps=found[0]))
    if seed // 3 % 3 == 1:
        return jax.jit(function)(case.point)
    values, gradients = jax.jit(jax.vmap(function))(np.array([case.point, 0.9 * case.point]))
    return values[0], gradients[0]


def main():
    jax.config.update("jax_enable_x64", True)
    print("| Seed | Spins | " + " | ".join(f"{name}: value, gradient" for name in DEVICES) + " |")
    rows = []
    for seed in range(*map(int, sys.argv[1:] or [30])):
        case = random_case(seed)
        value, gradient = case.exact(case.point), case.exact_gradient()
        row = []
        for name in DEVICES:
            plain = case.qnode(qp.device(name, wires=case.spins))(case.point)
            traced, slopes = transformed(case, name, seed)
            row += [max(abs(plain - value), abs(traced - value)), np.abs(slopes - gradient).max()]
        rows.append(row)
        print(
            f"| {seed} | {case.spins} | " + " | ".join(f"{x:.1e}" for x in row) + " |", flush=True
        )
        jax.clear_caches()
    print("The largest errors:", np.max(rows, axis=0).round(4))
    assert np.max(rows, axis=0)[::2].max() <= TOL and np.isfinite(rows).all()


if __name__ == "__main__":
    main()
