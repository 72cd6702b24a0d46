"""This package's measurements for the speed benchmark."""

import functools
import warnings

import jax
import numpy as np
import pennylane as qp

import pennylane_lindblad as qlb
from benchmarks.speed import problems
from benchmarks.speed.worker import first_and_later, peak_bytes, timed, typical
from pennylane_lindblad.model.reading.states import to_superstate
from pennylane_lindblad.variational.ansatz.synthesis import sandwich_word
from pennylane_lindblad.variational.simulator.estimator import SimulatedCircuit

STEP = 1e-6
"""That of the finite difference which checks A."""


def ising(spins, damped=True):
    jumps = qlb.models.decay(spins, problems.RATE) if damped else []
    return qlb.Lindbladian(qlb.models.ising(spins), jumps)


def mean_z(spins):
    return sum(qp.Z(j) for j in range(spins)) / spins


def some_params(ansatz):
    return np.random.default_rng(0).uniform(-0.5, 0.5, ansatz.num_params)


def solve(spins, tol):
    """Each call builds the model and grows the circuit anew."""
    result, times = first_and_later(
        lambda: qlb.solve(ising(spins), "0" * spins, problems.TIMES, mean_z(spins), tol=tol)
    )
    error = problems.magnetisation_error(result.expect[0], spins)
    yield times | {"error": error, "cnots": result.resources.cnots}


def evaluate(spins, layers):
    """A and C for the closed ring. The row holds the circuit, for the peers to run too."""
    model = ising(spins, damped=False)
    ansatz = qlb.TrotterAnsatz(model, layers)
    params = some_params(ansatz)
    gates = []
    for (sites, left, right), k, weight in ansatz.rotations:
        for pair, side in (((left, right), 2), ((right, left), -2)):
            word, sign = sandwich_word(sites, *pair)
            gates.append((sorted(word.items()), k, side * sign * weight))
    circuit = {"spins": spins, "params": params.tolist(), "gates": gates}

    call = functools.partial(qlb.mclachlan, model, "0" * spins, ansatz, params)
    values, times = first_and_later(call)
    yield times | {"error": problems.geometry_error(*values, circuit), "circuit": circuit}


def stream(spins):
    """`mclachlan` on the open ansatz, beside copies of its block of tangents."""
    model = ising(spins)
    ansatz = qlb.TrotterAnsatz(model, 4)
    params = some_params(ansatz)
    state = "0" * spins
    (metric, _), row = first_and_later(lambda: qlb.mclachlan(model, state, ansatz, params))
    row["memory"] = peak_bytes()

    # vᵀAv is the squared length of ψ's derivative along v, which differences of ψ give too.
    direction = np.random.default_rng(1).normal(size=len(params))
    with jax.enable_x64(True):
        circuit = SimulatedCircuit.build(ansatz, to_superstate(state, model.space))
        padding = (0, circuit.width - len(params))
        ahead = np.asarray(circuit.state(np.pad(params + STEP * direction, padding)))
        behind = np.asarray(circuit.state(np.pad(params - STEP * direction, padding)))
    square = np.sum(((ahead - behind) / (2 * STEP)) ** 2)

    source = np.ones((ansatz.num_params + 1, 4**spins))
    target = source.copy()
    yield row | {
        "error": abs(direction @ metric @ direction / square - 1),
        "params": ansatz.num_params,
        "gates": len(ansatz.blocks),
        "streaming": len(ansatz.blocks) * typical(lambda: np.copyto(target, source)),
    }


def scale(spins):
    """Two layers up to t = 1. A solve of one tiny step compiles first."""
    warnings.simplefilter("ignore", qlb.AccuracyWarning)
    model = ising(spins)
    ansatz = qlb.TrotterAnsatz(model, 2)

    def run(end):
        return qlb.solve(model, "0" * spins, [0, end], mean_z(spins), ansatz=ansatz)

    row = {"compile": timed(lambda: run(1e-4))[1], "params": ansatz.num_params}
    yield row
    result, seconds = timed(lambda: run(1.0))
    yield row | {"run": seconds, "error": float(result.error[-1]), "end": float(result.times[-1])}


def superoperator(spins):
    operator, times = first_and_later(lambda: ising(spins).superoperator())
    yield times | {"words": len(operator.terms()[0])}
