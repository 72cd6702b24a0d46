"""Runs whose checkpoints are in `data`, where earlier commits wrote them by these functions."""

import pathlib

import numpy as np
import pennylane as qp

import pennylane_lindblad as qlb

DATA = pathlib.Path(__file__).parent / "data"
TIMES = np.linspace(0, 1, 5)


def pulse(t):
    return np.cos(2 * t) + 2.0 * (0.4 < t < 0.45)


def driven_model(height=1.0):
    hamiltonian = [qp.Z(0) @ qp.Z(1), (height * qp.X(0), pulse)]
    return qlb.Lindbladian(hamiltonian, qlb.models.decay(2), [0.3, lambda t: 0.2 * t])


def driven_solve(path, height=1.0, **options):
    """It was stopped by `max_steps=10`."""
    return qlb.solve(driven_model(height), "0+", TIMES, qp.Z(0), checkpoint=path, **options)


def driven_compress(path, height=1.0):
    """It finished."""
    return qlb.compress(driven_model(height), "0+", TIMES, qp.Z(0), checkpoint=path)


def steady_model(rate=0.5):
    return qlb.Lindbladian(qlb.models.ising(3), qlb.models.decay(3, rate))


def steady_compress(path, rate=0.5):
    """It finished."""
    return qlb.compress(steady_model(rate), "000", [0, np.inf], qp.Z(0), checkpoint=path)


def on_a_chip(path, chip):
    """Its one job finished."""
    plan = qlb.load(DATA / "compressed_3.npz")
    observables = [qp.Z(0), qp.Y(0) @ qp.Z(1)]
    return plan.measure(observables, device=chip, shots=500, seed=0, checkpoint=path)
