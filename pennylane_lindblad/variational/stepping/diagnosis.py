"""Saying when and why a solve missed its tolerance, and what to change."""

from collections.abc import Sequence

import numpy as np

from pennylane_lindblad.execution.options import Execution
from pennylane_lindblad.io import accuracy
from pennylane_lindblad.model.algebra.superstate import Superstate
from pennylane_lindblad.utils import limits
from pennylane_lindblad.variational.ansatz.circuit import Ansatz
from pennylane_lindblad.variational.ansatz.gates import is_movable
from pennylane_lindblad.variational.methods.growth import is_size_limit
from pennylane_lindblad.variational.simulator.estimator import SimulatedCircuit
from pennylane_lindblad.variational.stepping.options import Options
from pennylane_lindblad.variational.stepping.problem import Progress
from pennylane_lindblad.variational.stepping.stepper import ENDED_BY_CALLBACK

SHORT_CIRCUIT = (
    "The given ansatz cannot follow the dynamics: use more layers, or ansatz=None to grow one."
)


def explain(
    times: np.ndarray,
    error: np.ndarray,
    runs: Sequence[Progress],
    options: Options,
    state: Superstate,
    input_error: float = 0.0,
    rounding: float = 0.0,
) -> str | None:
    """The text of the warning, or None if all `times` were reached within the tolerance."""
    text = accuracy.missed(times, error, options.tol)
    # An error that was there from the start is named as the cause if it is half of `tol`.
    if text and input_error > options.tol / 2:
        text += (
            f"A given state has negative eigenvalues, and making it a density matrix counts "
            f"{input_error:.2g}: raise tol, or take the state from a solve with a smaller one. "
        )
    elif text and rounding > options.tol / 2:
        text += (
            "The run lasts so many periods that the rounding of the largest frequency counts: "
            "write the model in a rotating frame. "
        )
    elif text and any(run.first_miss > options.tol / 2 for run in runs):
        cure = _rank_deficit(runs[0].ansatz, state) or "Use more layers, or other params."
        text += f"The given ansatz changes the initial state at all angles that were tried. {cure} "
    elif text:
        text += _cause(max(runs, key=lambda run: run.worst_error), options, state) + " "
    reason = next((run.stopped for run in runs if run.stopped), "it was interrupted")
    if len(error) < len(times) and reason != ENDED_BY_CALLBACK:
        text += (
            f"The run stopped before t = {times[len(error)]:g} because {reason}, so the result has "
            f"only the first {len(error)} of {len(times)} times. Raise that budget or tol, or "
            "shorten the run."
        )
    return text.strip() or None


def _rank_deficit(ansatz: Ansatz, state: Superstate) -> str | None:
    """What to say of a user's circuit that misses some directions however deep it is.

    If the circuit twice in a row moves a state in no more directions than once, no depth does.
    """
    count = ansatz.num_params
    is_small = ansatz.num_spins <= limits.BRICK_SPINS and 2 * count <= limits.PARAMETERS
    if ansatz.is_layered or not is_small or 2 * len(ansatz.rotations) > limits.GATES:
        return None
    again = [g._replace(param=g.param + count) if is_movable(g) else g for g in ansatz.rotations]
    twice = Ansatz(ansatz.num_spins, (*ansatz.rotations, *again), ansatz.starts * 2)

    def rank_of(circuit: Ansatz) -> int:
        params = np.random.default_rng(0).uniform(-np.pi, np.pi, circuit.num_params)
        tangents = SimulatedCircuit.build(circuit, state).jacobian(params)
        return int(np.linalg.matrix_rank(tangents[:, : circuit.num_params], tol=1e-9))

    rank = rank_of(ansatz)
    directions = 4**ansatz.num_spins - 1
    if rank >= directions or rank_of(twice) > rank:
        return None
    return (
        f"Its metric has rank {rank} of {directions}, and depth does not raise that: use other "
        "gates, as in a BrickAnsatz, or ansatz=None to grow one."
    )


def _cause(run: Progress, options: Options, state: Superstate) -> str:
    """The likeliest reason for a run's error, and its cure."""
    # A device's noise enters each step, so even a small level of it can be the cause.
    if run.noise_level > 0.05 * min(run.worst_error, 1):
        execution = options.execution or Execution()
        cure = "a better device"
        if not (execution.calibrates and execution.transform):
            cure = "Execution(mitigation=['readout', 'zne'])"
        return (
            f"The device is noisy: a circuit and its inverse miss their start by "
            f"{run.noise_level:.2g}. Use a shorter ansatz, or {cure}."
        )
    if run.usage.shots:
        text = "Sampling noise is part of that: use more shots, a shorter run or a larger tol."
        if options.ansatz is not None:
            cure = _rank_deficit(options.ansatz, state) or "Try more layers."
            text += f" The given ansatz may also fall behind. {cure}"
        elif is_size_limit(run.obstacle):
            text += f" The circuit could not grow, as {run.obstacle}."
        return text
    if not options.method.is_traceable:
        return (
            "Either the function given as regularization is too coarse, or the circuit too short."
        )
    if run.unsettled:
        return (
            f"The optimizer did not converge in {run.unsettled} step(s): raise max_iterations, "
            "use another optimizer, or lower dt."
        )
    if run.step_errors > 0.3 * run.worst_error:
        return "Much of it comes from the steps: lower dt, raise the order, or leave dt=None."
    if options.ansatz is not None:
        fixed = " Fixed steps may also have strayed: lower dt." if options.method.dt else ""
        deficit = _rank_deficit(options.ansatz, state)
        if deficit:
            return f"The given ansatz cannot follow the dynamics. {deficit}{fixed}"
        return SHORT_CIRCUIT + fixed
    if is_size_limit(run.obstacle):
        return f"The circuit could not grow, as {run.obstacle}."
    if run.planned:
        return "The device strayed from the planned run; if it is noisy, try mitigation."
    if not run.ansatz.is_layered:
        return "The brick circuit fell behind: give a BrickAnsatz with more layers."
    reason = run.obstacle or "gates were added too late"
    return f"Growth stalled, as {reason}: raise tol, shorten the run, or give an ansatz."
