"""Solve the damped Ising ring, print it beside the exact values, and save `demo.png`."""

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qp
import scipy.linalg

import pennylane_lindblad as qlb

SPINS, RATE, TOL = 3, 0.5, 1e-2


def exact_values(hamiltonian, jumps, observable, times):
    """⟨observable⟩ from |0…0⟩, by exponentiating the dense Liouvillian on row-major vec(ρ)."""
    h, o, *ls = (qp.matrix(op, wire_order=range(SPINS)) for op in (hamiltonian, observable, *jumps))
    one = np.eye(len(h))
    drift = -1j * h - sum(jump.conj().T @ jump for jump in ls) / 2
    generator = np.kron(drift, one) + np.kron(one, drift.conj())
    generator += sum(np.kron(jump, jump.conj()) for jump in ls)
    return np.array([(o.T.ravel() @ scipy.linalg.expm(generator * t)[:, 0]).real for t in times])


def main():
    hamiltonian = qlb.models.ising(SPINS)
    jumps = qlb.models.decay(SPINS, RATE)
    magnetisation = sum(qp.Z(j) for j in range(SPINS)) / SPINS
    times = np.linspace(0, 2, 41)

    print(f"Damped Ising ring of {SPINS} spins, γ = {RATE}, tol = {TOL}", flush=True)
    model = qlb.Lindbladian(hamiltonian, jumps)
    result = qlb.solve(model, "0" * SPINS, times, [magnetisation], tol=TOL)
    exact = exact_values(hamiltonian, jumps, magnetisation, times)

    print(f"\n{'t':>5} {'circuit':>10} {'exact':>10} {'difference':>11} {'result.error':>13}")
    for t, value, truth, error in np.column_stack([times, *result.expect, exact, result.error])[
        ::4
    ]:
        print(f"{t:5.2f} {value:10.5f} {truth:10.5f} {value - truth:11.1e} {error:13.1e}")
    size = result.resources
    print(
        f"\nThe circuit has {size.wires} wires, {size.parameters} parameters, {size.cnots} CNOTs."
    )

    plt.switch_backend("Agg")
    ax = result.plot(labels=["circuit"])
    ax.plot(times, exact, "k.", label="exact")
    ax.set(ylabel="mean ⟨Z⟩", title=f"Damped Ising ring, {SPINS} spins")
    ax.legend()
    ax.figure.savefig("demo.png", dpi=150)
    print("Saved demo.png")


if __name__ == "__main__":
    main()
