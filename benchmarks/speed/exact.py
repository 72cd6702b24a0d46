"""How quick `lindblad.exact` is, beside dynamiqs.

Run from the checkout as `python -m benchmarks.speed.exact TABLE`, where TABLE is gradient, large,
hard, curve or reservoir. Each row has a process of its own, and all times are CPU times. dynamiqs
is installed apart, as for `make bench`.
"""

import argparse
import functools
import multiprocessing
import resource
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp

import pennylane_lindblad as qlb
from benchmarks.judges import hard_for_trotter
from benchmarks.speed.evolve import END, POINT, with_dynamiqs
from benchmarks.speed.peers.install import install
from benchmarks.speed.worker import PEERS

BINS = 0.3 * np.random.default_rng(0).normal(size=(2, 20))
LADDER = np.diag(np.sqrt([1, 2]), 1)
NUMBER = LADDER.T @ LADDER
ANHARMONICITY = -0.3 * np.pi * NUMBER @ (NUMBER - np.eye(3))
QUADRATURES = (LADDER + LADDER.T) / 2, 1j * (LADDER.T - LADDER) / 2
LOSSES = LADDER / np.sqrt(50_000), np.sqrt(3e-5) * NUMBER


def our_chain(spins, tol=1e-8, times=END):
    @qp.qnode(qp.device("lindblad.exact", wires=spins, tol=tol))
    def circuit(p):
        hamiltonian = qlb.models.ising(spins, p[0], p[1], ring=False)
        model = qlb.Lindbladian(hamiltonian, qlb.models.decay(spins, p[2]))
        qlb.evolve(model, times, return_intermediate=np.ndim(times) > 0)
        return qp.expval(qp.Z(0))

    return circuit


def our_transmon(tol):
    @qp.qnode(qp.device("lindblad.exact", tol=tol))
    def circuit(bins):
        pulses = [functools.partial(qp.pulse.pwc((0, 10)), own) for own in bins]
        model = qlb.Lindbladian([ANHARMONICITY, *zip(QUADRATURES, pulses, strict=True)], LOSSES)
        qlb.evolve(model, 10)
        return qp.expval(model.observable(np.diag([0, 1, 0])))

    return circuit


def their_transmon(tol):
    sys.path.append(str(PEERS))
    import dynamiqs as dq

    dq.set_precision("double")
    dq.set_progress_meter(False)
    method = dq.method.Tsit5(rtol=tol, atol=tol)

    def value(bins):
        pulses = [
            dq.pwc(np.linspace(0, 10, 21), *own) for own in zip(bins, QUADRATURES, strict=True)
        ]
        hamiltonian = pulses[0] + pulses[1] + dq.asqarray(ANHARMONICITY)
        given = hamiltonian, list(LOSSES), dq.fock_dm(3, 0), [0, 10]
        return dq.mesolve(*given, exp_ops=[dq.fock_dm(3, 1)], method=method).expects[0, -1].real

    return value


def timed(function, *args, calls=20):
    """The first call, the best of the others, the peak memory in GB, and the result."""
    seconds = []
    while len(seconds) < 2 or (len(seconds) < calls and sum(seconds[1:]) < 3):
        start = time.process_time()
        result = jax.block_until_ready(function(*args))
        seconds.append(time.process_time() - start)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return (
        seconds[0],
        min(seconds[1:]),
        gigabytes,
        np.hstack(list(map(np.ravel, jax.tree.leaves(result)))),
    )


def _in_64_bits(function, *args):
    jax.config.update("jax_enable_x64", True)
    return function(*args)


def apart(function, *args):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_in_64_bits, (function, *args))


def time_gradient(build, tol, point):
    return timed(jax.jit(jax.value_and_grad(build(tol))), jnp.array(point))


def gradient():
    """Each solver has the loosest power of ten at which it errs by about 1e-6, or less."""
    install()
    rows = {
        f"Ising chain of {spins}": (
            np.array(POINT),
            (functools.partial(our_chain, spins), 1e-2),
            (functools.partial(with_dynamiqs, spins), 1e-5),
        )
        for spins in (6, 8)
    }
    rows["Transmon"] = BINS, (our_transmon, 1e-3), (their_transmon, 1e-6)
    print("| Model | Solver | Tolerance | Error | First call, s | Later calls, ms |")
    for name, (point, *solvers) in rows.items():
        # The two solvers agree with this, so it is the truth.
        truth = apart(time_gradient, solvers[0][0], 1e-11, point)[-1]
        for label, (build, tol) in zip(["lindblad.exact", "dynamiqs"], solvers, strict=True):
            first, later, _, found = apart(time_gradient, build, tol, point)
            error = np.abs(found - truth).max()
            cells = f"{tol:g} | {error:.1e} | {first:.2f} | {1000 * later:.1f}"
            print(f"| {name} | {label} | {cells} |", flush=True)


def large():
    _, later, gigabytes, _ = apart(time_gradient, functools.partial(our_chain, 10), 1e-8, POINT)
    print(f"The value and the gradient for ten spins take {later:.0f} s and {gigabytes:.1f} GB.")


def time_question(name):
    question = hard_for_trotter.QUESTIONS[name]()
    first, later, _, found = timed(question.on, qp.device("lindblad.exact"), calls=2)
    return first, later, abs(found[0] - question.in_qutip())


def hard():
    for name in hard_for_trotter.QUESTIONS:
        first, later, error = apart(time_question, name)
        print(f"{name}: {first:.2f} s at first, then {later:.2f} s. Error {error:.0e}.")


def time_curve():
    """The ratio of a curve's time to that of its last point."""
    point = np.array(POINT)
    ways = {"plain": lambda f: f, "jit": jax.jit}
    ways["jit of grad"] = lambda f: jax.jit(jax.grad(lambda p: f(p).sum()))
    for way, transform in ways.items():
        circuits = (our_chain(6, times=times) for times in (np.linspace(0, END, 101), END))
        whole, last = (timed(transform(circuit), point)[1] for circuit in circuits)
        print(
            f"{way}: {1000 * whole:.1f} ms, which is {whole / last:.1f} times the last time alone."
        )


def time_reservoir(device, interface, count):
    inputs = np.random.default_rng(0).uniform(size=(count, 100))
    circuit = hard_for_trotter.reservoir(qp.device(device), steps=8)
    if interface == "JAX":
        return timed(
            jax.jit(jax.grad(lambda rate, x: circuit(rate, x).sum())), 0.5, inputs, calls=2
        )[:2]

    import torch

    def slope():
        rate = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
        return torch.autograd.grad(circuit(rate, torch.tensor(inputs)).sum(), rate)[0].item()

    return timed(slope, calls=2)[:2]


def reservoir():
    """The gradient by the rate, for a batch of 100."""
    print("| Device | Interface | Evolutions | First call, s | Second call, s |")
    for device in "lindblad.exact", "lindblad.mixed":
        for interface, count in ("JAX", 1), ("JAX", 50), ("Torch", 50):
            first, later = apart(time_reservoir, device, interface, count)
            print(f"| {device} | {interface} | {count} | {first:.1f} | {later:.2f} |", flush=True)


def main():
    tables = {own.__name__: own for own in (gradient, large, hard, reservoir)}
    tables["curve"] = functools.partial(apart, time_curve)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    tables[parser.parse_args().table]()


if __name__ == "__main__":
    main()
