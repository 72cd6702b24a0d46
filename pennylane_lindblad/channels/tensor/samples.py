"""Samples from an MPS, drawn one site after another from the conditional probabilities."""

import numpy as np

from pennylane_lindblad.channels.chain import mps
from pennylane_lindblad.channels.chain.mps import Mps

_SHOTS_AT_ONCE = 4096


def sampled(
    state: Mps, letters: np.ndarray, shots: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Bits, and the bias from conditional probabilities that truncation has made negative.

    Args:
        state: Its letters have no weights.
        letters: For each site, the code of the Pauli matrix that is measured. 0 skips the site.
        shots: Their number.
        rng: The source of randomness.

    Returns:
        The shape of the bits is (shots, measured sites). The bias bounds that of a local word.
    """
    traces = mps.right_traces(state.tensors)
    bits = np.zeros((shots, len(letters)), np.uint8)
    clipped = np.zeros(len(letters))
    for chunk in np.split(bits, range(_SHOTS_AT_ONCE, shots, _SHOTS_AT_ONCE)):
        # Each row is the state of the remaining sites, given the bits of a shot. Its trace is 1.
        vectors = np.tile(1 / traces[0], (len(chunk), 1))
        for site, letter in enumerate(np.trim_zeros(letters, "b")):
            tensor = state.tensors[site]
            traced = vectors @ tensor[:, 0]
            if letter == 0:
                vectors = traced
                continue
            measured = vectors @ tensor[:, letter]
            means = measured @ traces[site + 1]
            clipped[site] += np.maximum(np.abs(means) - 1, 0).sum() / shots
            chunk[:, site] = rng.uniform(-1, 1, len(chunk)) >= means
            # The outcome s = ±1 has the projector (1 + s σ) / 2.
            signs = 1.0 - 2 * chunk[:, site]
            vectors = (traced + signs[:, None] * measured) / (1 + signs * means)[:, None]
    return bits[:, letters > 0], 2 * float(clipped.max())
