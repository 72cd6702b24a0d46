"""How far measured values may be from the exact ones, with the device's bias.

A fitted circuit can be simulated classically, and its `error` says how near that simulation is to
the exact solution. So for a measured value m and a simulated value s,

    |m − exact| ≤ |m − s| + error.

No model of the device is needed, and every kind of noise shows.
"""

from collections.abc import Sequence

import numpy as np

from pennylane_lindblad.circuits.blocks import Circuit
from pennylane_lindblad.circuits.dense_pass import simulate
from pennylane_lindblad.circuits.mps.expectations import Expectations
from pennylane_lindblad.circuits.mps.line import WINDOW, Chain
from pennylane_lindblad.circuits.mps.sweeps import RING_MARGIN, Accuracy, examine
from pennylane_lindblad.circuits.tensors import BlockTensors
from pennylane_lindblad.io.plotting import STANDARD_ERRORS
from pennylane_lindblad.measuring.result import Judged
from pennylane_lindblad.model.algebra import pauli
from pennylane_lindblad.model.algebra.pauli import PauliSum
from pennylane_lindblad.utils import limits

ROUNDING = 1e-9
"""A bias below this is none."""


def weight_of(observable: PauliSum) -> float:
    """Σ|c| over all words but the identity: the observable's error if each word's is 1."""
    return float(np.abs(observable.coeffs[observable.codes.any(axis=1)]).sum())


def is_within_windows(observable: PauliSum, chain: Chain | None) -> bool:
    """Whether a fit's `error` holds for all its words. With no `chain`, the fit was dense."""
    words = observable.codes[observable.coeffs != 0]
    return chain is None or all(len(chain.arc(word)[1]) <= WINDOW for word in words)


def read_chain(
    chain: Chain, circuit: Circuit, tensors: BlockTensors, words: Sequence[np.ndarray], tol: float
) -> Expectations:
    """The windows and some words after a fitted circuit, from its matrix product state."""
    # This is the cutoff of the last check in a fit.
    accuracy = Accuracy(0.01 * tol, limits.USUAL_BOND, RING_MARGIN)
    return examine(chain, circuit, tensors, accuracy, words)


def simulated_values(
    circuit: Circuit,
    tensors: BlockTensors,
    observables: Sequence[PauliSum],
    chain: Chain | None,
    tol: float,
) -> tuple[np.ndarray, float]:
    """The observables after a circuit, and the error that truncation adds to each word."""
    num_spins = observables[0].num_spins
    if chain is None or num_spins <= limits.SIMULATOR_SPINS:
        state = simulate(circuit.blocks, num_spins, tensors)
        return np.array([op.coeffs @ state[pauli.to_index(op.codes)] for op in observables]), 0.0
    words = [word for op in observables for word in op.codes]
    reading = read_chain(chain, circuit, tensors, words, tol)
    by_observable = np.split(reading.words, np.cumsum([len(op.codes) for op in observables]))
    values = [
        op.coeffs @ of_words for op, of_words in zip(observables, by_observable, strict=False)
    ]
    return np.array(values), reading.error


def beyond_sampling(distance: np.ndarray, stderr: np.ndarray) -> np.ndarray:
    """The part of a distance that the band of standard errors in a plot does not cover."""
    return np.maximum(distance - STANDARD_ERRORS * stderr, 0)


def warning(
    judged: Judged,
    observables: Sequence[PauliSum],
    labels: Sequence[str],
    times: np.ndarray,
    tol: float,
) -> str | None:
    """What to say if a known error is above `tol`, times the weight of its observable."""
    errors = np.where(np.isinf(judged.of_circuits), 0, judged.of_circuits) + judged.of_device
    allowed = tol * np.array([weight_of(op) for op in observables])
    excess = errors - allowed[:, None]
    if excess.max(initial=0) <= ROUNDING:
        return None
    worst = np.unravel_index(excess.argmax(), excess.shape)
    message = (
        f"The measured values may miss tol={tol:g}: expect_error reaches {errors[worst]:.2g} for "
        f"{labels[worst[0]]} at t = {times[worst[1]]:g}"
    )
    of_device = judged.of_device[worst]
    of_circuits = errors[worst] - of_device
    # A circuit that is within tol is not the cause, however much of it that has used up.
    if of_circuits > max(allowed[worst[0]], of_device):
        share = f"of which {of_circuits:.2g} is " if of_device > ROUNDING else ""
        return message + f", {share}from the circuits themselves. Make them with a smaller tol."
    return message + (
        f", of which {of_device:.2g} is the device's bias. Use shorter circuits, "
        "Execution(mitigation=...), or compress(noise=...); or raise tol."
    )
