"""How quick `lindblad.tensor` is, beside `lindblad.mixed` and mqt-yaqs.

Run from the checkout as `python -m benchmarks.speed.tensor`. The model is a disordered Ising chain
with decay, in 12 steps to t = 2. All words on one spin or on a bond are read, and the gradient is
that of a random sum of them. Each row has a process of its own, and all times are CPU times.
"""

import cProfile
import pstats
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp

import pennylane_lindblad as qlb
from benchmarks.speed.exact import apart, timed
from benchmarks.speed.peers.install import install
from benchmarks.speed.worker import PEERS

END = 2.0
TRAJECTORIES = 20
PAULIS = qp.X, qp.Y, qp.Z


def numbers(spins):
    """The couplings, fields and rates. A shorter chain is the start of a longer one."""
    return np.random.default_rng(0).uniform([0.5, 0.5, 0.1], [1.5, 1.5, 0.4], (spins, 3)).T


def values(spins, name="lindblad.tensor", steps=12):
    words = [pauli(j) for j in range(spins) for pauli in PAULIS]
    words += [a(j) @ b(j + 1) for j in range(spins - 1) for a in PAULIS for b in PAULIS]

    @qp.qnode(qp.device(name, wires=spins))
    def circuit(x):
        hamiltonian = qlb.models.ising(spins, x[0, :-1], x[1], ring=False)
        qlb.evolve(qlb.Lindbladian(hamiltonian, qlb.models.decay(spins, x[2])), END, steps=steps)
        return list(map(qp.expval, words))

    return lambda x: jnp.stack(circuit(x))


def random_sum(spins, name):
    weights = np.random.default_rng(1).normal(size=12 * spins - 9)
    return lambda x: weights @ values(spins, name)(x)


def row(spins, name, transform):
    """The seconds to compile and to run, and the peak memory in GB."""
    lowered = jax.jit(transform(random_sum(spins, name))).lower(numbers(spins))
    start = time.process_time()
    compiled = lowered.compile()
    compiling = time.process_time() - start
    return compiling, *timed(compiled, numbers(spins), calls=2)[1:3]


def _value(function):
    return function


def share_of_linear_algebra(spins):
    """Of an eager gradient's sweeps, the share of LAPACK and of the functions that multiply."""
    gradient = jax.grad(random_sum(spins, "lindblad.tensor"))
    with cProfile.Profile() as profile:
        gradient(numbers(spins))
    functions = pstats.Stats(profile).stats
    multiplying = "_split", "contract", "apply", "move_centre", "_left", "_right", "gradient"
    names = "eigh", "qr", "svd", "_leading_eigenpairs", *multiplying
    inner = sum(times[2] for (_, _, name), times in functions.items() if name in names)
    whole = sum(times[3] for (_, _, name), times in functions.items() if name == "_on_host")
    return inner / whole


def with_yaqs(spins):
    """The seconds for one trajectory, the spread of one, and the distance from our values."""
    sys.path.append(str(PEERS))
    from mqt import yaqs

    couplings, fields, rates = numbers(spins)
    terms = [(couplings[j], f"Z{j} Z{j + 1}") for j in range(spins - 1)]
    terms += [(fields[j], f"X{j}") for j in range(spins)]
    operator = yaqs.MPO()
    operator.from_pauli_sum(terms=terms, length=spins)
    # Its "raising" takes |0⟩ to |1⟩.
    decay = [{"name": "raising", "sites": [j], "strength": rates[j]} for j in range(spins)]

    def run(count):
        observables = [yaqs.Observable("z", sites=j) for j in range(spins)]
        options = yaqs.AnalogSimParams(
            observables, END, END / 12, count, order=2, sample_timesteps=False, random_seed=0
        )
        problem = yaqs.State(spins, initial="zeros"), yaqs.Hamiltonian.from_mpo(operator)
        simulator = yaqs.Simulator(parallel=False, show_progress=False)
        result = simulator.run(*problem, options, yaqs.NoiseModel(decay))
        return np.real(result.trajectories)[:, :, -1]

    run(1)  # It compiles its loops.
    start = time.process_time()
    samples = run(TRAJECTORIES)
    seconds = (time.process_time() - start) / TRAJECTORIES
    ours = values(spins, steps=48)(numbers(spins))[2 : 3 * spins : 3]
    return seconds, samples.std(axis=1, ddof=1).max(), np.abs(samples.mean(axis=1) - ours).max()


def main():
    install()
    print("| Device | Spins | Value, s | With the gradient, s | Compiling that, s | Memory, GB |")
    rows = [("lindblad.mixed", 12), *(("lindblad.tensor", spins) for spins in (12, 16, 50, 100))]
    for name, spins in rows:
        _, value, _ = apart(row, spins, name, _value)
        compiling, both, gigabytes = apart(row, spins, name, jax.value_and_grad)
        cells = f"{value:.2f} | {both:.2f} | {compiling:.1f} | {gigabytes:.1f}"
        print(f"| {name} | {spins} | {cells} |", flush=True)
    print(f"Linear algebra takes {apart(share_of_linear_algebra, 50):.0%} of the sweeps of 50.")
    seconds, spread, distance = apart(with_yaqs, 16)
    print(
        f"On 16 spins, mqt-yaqs takes {seconds:.2f} s for a trajectory, whose ⟨Z⟩ has a spread of "
        f"{spread:.2f}. The mean of {TRAJECTORIES} is within {distance:.2f} of ours. A standard "
        f"error of 0.01 would take {seconds * (spread / 0.01) ** 2:.0f} s."
    )


if __name__ == "__main__":
    main()
