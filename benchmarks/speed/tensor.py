"""How quick `lindblad.tensor` is, beside `lindblad.mixed` and mqt-yaqs.

Run from the checkout as `python -m benchmarks.speed.tensor`. The model is a disordered Ising chain
with decay, in 12 steps to t = 2. The density matrix of each bond is read, and the gradient is
that of a random sum of their entries. Each row has a process of its own. All times are CPU times.
"""

import cProfile
import pstats
import resource
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp

import pennylane_lindblad as qlb
from benchmarks.speed.exact import apart
from benchmarks.speed.peers.install import install
from benchmarks.speed.worker import PEERS

END = 2.0
TRAJECTORIES = 20


def numbers(spins):
    """The couplings, fields and rates. A shorter chain is the start of a longer one."""
    return np.random.default_rng(0).uniform([0.5, 0.5, 0.1], [1.5, 1.5, 0.4], (spins, 3)).T


def bond_states(spins, name="lindblad.tensor", steps=12):
    @qp.qnode(qp.device(name, wires=spins))
    def circuit(x):
        hamiltonian = qlb.models.ising(spins, x[0, :-1], x[1], ring=False)
        qlb.evolve(qlb.Lindbladian(hamiltonian, qlb.models.decay(spins, x[2])), END, steps=steps)
        return [qp.density_matrix([j, j + 1]) for j in range(spins - 1)]

    return lambda x: jnp.stack(circuit(x))


def random_sum(spins, name):
    """A function of the numbers and of the weights, and those two."""
    real, imaginary = np.random.default_rng(1).normal(size=(2, spins - 1, 4, 4))
    states = bond_states(spins, name)
    return lambda x, w: (w * states(x)).real.sum(), (numbers(spins), real + 1j * imaginary)


def row(spins, name, transform):
    """The seconds to compile and to run, and the peak memory in GB."""
    function, arguments = random_sum(spins, name)
    lowered = jax.jit(transform(function)).lower(*arguments)
    start = time.process_time()
    compiled = lowered.compile()
    compiling = time.process_time() - start
    jax.block_until_ready(compiled(*arguments))
    running = time.process_time() - start - compiling
    return compiling, running, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _value(function):
    return function


def share_of_linear_algebra(spins):
    """Of an eager gradient's sweeps, the share of LAPACK and of the functions that multiply."""
    function, arguments = random_sum(spins, "lindblad.tensor")
    with cProfile.Profile() as profile:
        jax.grad(function)(*arguments)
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
    populations = bond_states(spins, steps=36)(numbers(spins)).diagonal(axis1=1, axis2=2).real
    ours = np.append(
        populations @ np.array([1, 1, -1, -1]), populations[-1] @ np.array([1, -1, 1, -1])
    )
    return seconds, samples.std(axis=1, ddof=1).max(), np.abs(samples.mean(axis=1) - ours).max()


def _print_row(name, spins):
    _, value, _ = apart(row, spins, name, _value)
    compiling, both, gigabytes = apart(row, spins, name, jax.value_and_grad)
    cells = f"{value:.2f} | {both:.2f} | {compiling:.1f} | {gigabytes:.1f}"
    print(f"| {name} | {spins} | {cells} |", flush=True)


def main():
    install()
    print("| Device | Spins | Value, s | With the gradient, s | Compiling that, s | Memory, GB |")
    for spins in 12, 16, 50, 100:
        _print_row("lindblad.tensor", spins)
    print(f"Linear algebra takes {apart(share_of_linear_algebra, 50):.0%} of the sweeps of 50.")
    seconds, spread, distance = apart(with_yaqs, 16)
    print(
        f"On 16 spins, mqt-yaqs takes {seconds:.2f} s for a trajectory, whose ⟨Z⟩ has a spread of "
        f"{spread:.2f}. The mean of {TRAJECTORIES} is within {distance:.2f} of ours. A standard "
        f"error of 0.01 would take {seconds * (spread / 0.01) ** 2:.0f} s.",
        flush=True,
    )
    _print_row("lindblad.mixed", 12)


if __name__ == "__main__":
    main()
