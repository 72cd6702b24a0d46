"""A caller's own jitted loops, made of `mclachlan`, `Tikhonov` and `overlap`.

`python -m benchmarks.variational.own_loops speed` times a step of TDVA on the simulator, beside a
step of `solve`. With `lightning` in place of `speed`, it gives the errors of both methods on that
device.
"""

import argparse
import functools
import time
import timeit

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pennylane as qp

import pennylane_lindblad as qlb
from tests import reference


def tdva(model, ansatz, steps, strength=1e-4, **options):
    """Euler's steps to t = 1."""

    def step(theta, _):
        A, C = qlb.mclachlan(model, "0" * model.num_spins, ansatz, theta, **options)
        return theta + qlb.Tikhonov(strength)(A, C) / steps, None

    return jax.jit(lambda: jax.lax.scan(step, jnp.zeros(ansatz.num_params), length=steps)[0])


def vtc(model, ansatz, steps, iterations, **options):
    """Steps to t = 1 by L-BFGS. Each starts from a guess that continues the last."""
    problem, optimizer = (model, "0" * model.num_spins, ansatz), optax.lbfgs()

    def step(carry, _):
        previous, guess = carry

        def cost(theta):
            return 1 - qlb.overlap(*problem, theta, previous, 1 / steps, order=6, **options)

        def improve(_, search):
            theta, state = search
            value, grad = optax.value_and_grad_from_state(cost)(theta, state=state)
            move, state = optimizer.update(
                grad, state, theta, value=value, grad=grad, value_fn=cost
            )
            return theta + move, state

        theta, _ = jax.lax.fori_loop(0, iterations, improve, (guess, optimizer.init(guess)))
        return (theta, 2 * theta - previous), None

    start = jnp.zeros(ansatz.num_params)
    return jax.jit(lambda: jax.lax.scan(step, (start, start), length=steps)[0][0])


def seconds(function, number=1):
    function()
    timer = timeit.Timer(lambda: jax.block_until_ready(function()), timer=time.process_time)
    return min(timer.repeat(5, number)) / number


def seconds_per_step(run_for):
    """From the difference of two runs, which leaves out the cost of starting one."""
    return (seconds(run_for(2200)) - seconds(run_for(200))) / 2000


def speed():
    model = reference.ising(3)

    def solve(ansatz, steps):
        method = qlb.TDVA(1 / steps, regularization=qlb.Tikhonov(1e-4))
        return lambda: qlb.solve(model, "000", [0, 1], ansatz=ansatz, method=method, tol=10)

    for layers in (2, 4):
        ansatz = qlb.TrotterAnsatz(model, layers)
        loop = seconds_per_step(functools.partial(tdva, model, ansatz))
        solver = seconds_per_step(functools.partial(solve, ansatz))
        print(f"{layers} layers: a step of the loop takes {loop * 1e6:.0f} µs, ", end="")
        print(f"and one of solve {solver * 1e6:.0f} µs. The ratio is {loop / solver:.2f}.")


def lightning():
    device = qp.device("lightning.qubit")
    runs = {
        "TDVA": (2, 2, functools.partial(tdva, steps=50)),
        "TDVA, 10,000 shots": (
            1,
            1,
            functools.partial(tdva, steps=50, strength=0.03, shots=10_000, seed=0),
        ),
        "VTC": (2, 2, functools.partial(vtc, steps=5, iterations=30)),
    }
    for name, (spins, layers, loop) in runs.items():
        model = reference.ising(spins)
        ansatz = qlb.TrotterAnsatz(model, layers)
        with qp.Tracker(device) as tracker:
            theta = np.array(loop(model, ansatz, device=device)())
        vector = qp.matrix(qlb.AnsatzState(theta, ansatz, "0" * spins))[:, 0].real
        density = np.tensordot(vector, reference.pauli_basis(spins), 1)
        exact = reference.ising_states(spins, [0, 1])[-1]
        distance = np.linalg.norm(density / np.trace(density) - exact)
        circuits = tracker.totals["executions"]
        print(f"{name}, {spins} spin(s): distance {distance:.4f} from QuTiP, {circuits:,} circuits")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {"speed": speed, "lightning": lightning}
    parser.add_argument("part", choices=parts)
    jax.config.update("jax_enable_x64", True)
    parts[parser.parse_args().part]()


if __name__ == "__main__":
    main()
