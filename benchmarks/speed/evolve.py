"""How quick `evolve` is on `lindblad.mixed`, beside `default.mixed` and dynamiqs.

Run from the checkout as `python -m benchmarks.speed.evolve TABLE`, where TABLE is gradient or
learning. Each row has a process of its own. dynamiqs is installed apart, as for `make bench`.
"""

import argparse
import multiprocessing
import resource
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pennylane as qp
import qutip

import pennylane_lindblad as qlb
from benchmarks.speed.peers.install import install
from benchmarks.speed.worker import PEERS

STEPS, END = 12, 2.0
POINT = 1.0, 1.0, 0.5


def ours(spins):
    @qp.qnode(qp.device("lindblad.mixed", wires=spins))
    def circuit(p):
        hamiltonian = qlb.models.ising(spins, p[0], p[1], ring=False)
        qlb.evolve(qlb.Lindbladian(hamiltonian, qlb.models.decay(spins, p[2])), END, steps=STEPS)
        return qp.expval(qp.Z(0))

    return circuit


def by_hand(spins):
    """The same steps with the fewest operations. All spins are flipped, for PennyLane's damping."""
    step = END / STEPS

    def damp(rate, duration):
        for j in range(spins):
            qp.AmplitudeDamping(1 - jnp.exp(-rate * duration), j)

    def turn(field):
        for j in range(spins):
            qp.RX(field * step, j)

    @qp.qnode(qp.device("default.mixed", wires=spins))
    def circuit(p):
        qp.BasisState(np.ones(spins, int), range(spins))
        for k in range(STEPS):
            damp(p[2], step if k else step / 2)
            turn(p[1])
            for j in range(spins - 1):
                qp.IsingZZ(2 * p[0] * step, [j, j + 1])
            turn(p[1])
        damp(p[2], step / 2)
        return qp.expval(-qp.Z(0))

    return circuit


def with_dynamiqs(spins, tol=1e-3):
    """It integrates the equation with sparse operators, by default to the error of the steps."""
    sys.path.append(str(PEERS))
    import dynamiqs as dq

    dq.set_precision("double")
    dq.set_progress_meter(False)

    def on(op, j):
        return dq.tensor(*(op if k == j else dq.eye(2) for k in range(spins)))

    z, x, s = ([on(op(), j) for j in range(spins)] for op in (dq.sigmaz, dq.sigmax, dq.sigmam))
    couplings = sum((z[j] @ z[j + 1] for j in range(1, spins - 1)), z[0] @ z[1])
    fields = sum(x[1:], x[0])
    start = dq.fock_dm((2,) * spins, (0,) * spins)
    method = dq.method.Tsit5(rtol=tol, atol=tol / 10)

    def value(p):
        jumps = [jnp.sqrt(p[2]) * op for op in s]
        hamiltonian = p[0] * couplings + p[1] * fields
        found = dq.mesolve(hamiltonian, jumps, start, [0, END], exp_ops=z[:1], method=method)
        return found.expects[0, -1].real

    return value


def timed(build, spins):
    jax.config.update("jax_enable_x64", True)
    point = jnp.array(POINT)
    function = jax.jit(jax.value_and_grad(build(spins)))
    seconds = []
    for _ in range(20 if spins < 8 else 3):
        start = time.perf_counter()
        value, gradient = jax.block_until_ready(function(point))
        seconds.append(time.perf_counter() - start)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return seconds[0], min(seconds[1:]), gigabytes, np.append(value, gradient)


def gradient():
    """The value and its derivatives by a coupling, a field and a rate, for an open Ising chain."""
    install()
    rows = [(ours, 6), (by_hand, 6), (with_dynamiqs, 6), (ours, 10)]
    print("| Simulator | Spins | First call, s | Later calls, ms | GB | Value and gradient |")
    for build, spins in rows:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            first, later, gigabytes, found = pool.apply(timed, (build, spins))
        row = f"{first:.2f} | {1000 * later:.1f} | {gigabytes:.2f} | {found.round(5)}"
        print(f"| {build.__name__} | {spins} | {row} |", flush=True)


def learning():
    """Two couplings, three fields and six rates, from QuTiP's curves with noise of 0.01."""
    rng = np.random.default_rng(0)
    truth = np.concatenate([rng.uniform(0.5, 1.2, 5), rng.uniform(0.1, 0.4, 6)])
    times = np.linspace(0.25, 2, 8)
    words = [pauli(j) for pauli in (qp.X, qp.Y, qp.Z) for j in range(3)]

    def operators(p):
        hamiltonian = qlb.models.ising(3, p[:2], p[2:5], ring=False)
        return hamiltonian, qlb.models.decay(3, p[5:8]) + qlb.models.dephasing(3, p[8:])

    def qobj(op):
        return qutip.Qobj(qp.matrix(op, range(3)))

    hamiltonian, jumps = operators(truth)
    given = qobj(hamiltonian), qutip.basis(8, 0), [0, *times], list(map(qobj, jumps))
    exact = np.array(qutip.mesolve(*given, e_ops=list(map(qobj, words))).expect)[:, 1:]
    data = exact + rng.normal(0, 0.01, exact.shape)

    @qp.qnode(qp.device("lindblad.mixed", wires=3))
    def circuit(p, t):
        qlb.evolve(qlb.Lindbladian(*operators(p)), t, steps=24)
        return [qp.expval(word) for word in words]

    optimiser = optax.adam(0.03)

    @jax.jit
    def update(logs, state):
        def loss(logs):
            curves = jnp.array(jax.vmap(circuit, (None, 0))(jnp.exp(logs), times))
            return jnp.mean((curves - data) ** 2)

        change, state = optimiser.update(jax.grad(loss)(logs), state)
        return logs + change, state

    start = time.perf_counter()
    logs = jnp.log(jnp.array([0.7] * 5 + [0.2] * 6))
    state = optimiser.init(logs)
    for _ in range(400):
        logs, state = update(logs, state)
    miss = np.abs(np.exp(logs) - truth).max()
    print(
        f"{time.perf_counter() - start:.1f} s, and the largest error of a parameter is {miss:.3f}"
    )


def main():
    tables = {table.__name__: table for table in (gradient, learning)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    tables[parser.parse_args().table]()


if __name__ == "__main__":
    main()
