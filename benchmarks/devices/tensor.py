"""The error of `lindblad.tensor`, on circuits that are built to fool it and on a chain of 100.

Run from the checkout as `python -m benchmarks.devices.tensor fooling` or `... free`.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qp

import pennylane_lindblad as qlb
from benchmarks.judges import fooling_circuits, free_fermions

SEEDS = range(10_000, 10_060)
"""The estimate's constants were chosen on the seeds below 600, with seven and eight wires."""


def fooling():
    print("| Seed | Family | Wires | max_bond | tol | error | Distance from lindblad.mixed |")
    ratios = []
    for seed in SEEDS:
        case = fooling_circuits.draw(seed)
        error, distance, *_ = case.judge()
        ratios.append(error / max(distance, 1e-15))
        cells = f"{case.wires} | {case.max_bond} | {case.tol:g} | {error:.1e} | {distance:.1e}"
        print(f"| {seed} | {case.family} | {cells} |", flush=True)
    print(f"error is at least {min(ratios):.1f} times the distance, and {np.median(ratios):.0f}")
    print("times in the median.")
    assert min(ratios) >= 1


def free(spins=100, duration=1.0, tol=1e-2):
    """A disordered XX chain with dephasing, from a random basis state."""
    rng = np.random.default_rng(0)
    bits = rng.integers(2, size=spins)
    point = rng.uniform([0.3, -0.5, 0.05], [0.7, 0.5, 0.3], (spins, 3)).T
    device = qp.device("lindblad.tensor", wires=spins, tol=1e-3)

    @qp.qnode(device)
    def circuit(x):
        qp.BasisState(bits, range(spins))
        hamiltonian = qlb.models.heisenberg(spins, x[0, 1:], x[1], delta=0, ring=False)
        model = qlb.Lindbladian(hamiltonian, qlb.models.dephasing(spins, x[2]))
        qlb.evolve(model, duration, tol=tol)
        return [qp.expval(qp.Z(wire)) for wire in range(spins)]

    values, pullback = jax.vjp(lambda x: jnp.stack(circuit(x)), point)
    exact, exact_pullback = jax.vjp(
        lambda x: free_fermions.magnetisation(x[0, 1:], x[1], x[2], bits, duration), point
    )
    distance = np.abs(values - exact).max()
    print(f"The values err by {distance:.1e}, for tol={tol:g} and error={device.error:.1e}.")
    assert distance <= tol + device.error

    # A coupling stands in two words.
    sizes = duration * np.array([[2], [1], [1]])
    for site in 0, 37, 50:
        unit = np.eye(spins)[site]
        worst = (np.abs(pullback(unit)[0] - exact_pullback(unit)[0]) / sizes).max()
        print(f"The gradient of Z({site}) errs by {worst:.1e} times its size S.")
        assert worst <= tol + device.tol


def main():
    jax.config.update("jax_enable_x64", True)
    tables = {own.__name__: own for own in (fooling, free)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    tables[parser.parse_args().table]()


if __name__ == "__main__":
    main()
