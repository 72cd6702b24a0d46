"""The state at finite times, with its derivatives by the model and by the first state."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pennylane_lindblad.channels.exact import basis
from pennylane_lindblad.channels.exact.generator import Generator, Generators, Gradient
from pennylane_lindblad.channels.exact.operators import COMPONENT, SOURCE, TARGET
from pennylane_lindblad.channels.exact.pieces import TO_LEGENDRE
from pennylane_lindblad.channels.exact.plan import plan
from pennylane_lindblad.channels.exact.segments import Equation, Gradients, Segment
from pennylane_lindblad.utils import limits

_MOST_ORDERS = 40
"""A step then turns the state by up to 7 radians. A longer one would lose digits."""

_KEPT_BYTES = 2**29
"""The states that a gradient keeps on the way forwards. Others are computed again."""

_NO_TIMES = np.empty(0)


def _scales(generator: Generator, areas: np.ndarray, state: np.ndarray) -> np.ndarray:
    """For each block, 1 over the size that it may reach, relative to the first.

    Along one direction, that is the relative change of the state plus ∫ ‖∂𝓛‖ dt.
    """
    scales = np.ones(state.shape[1])
    terms = generator.terms
    angles = generator.strengths * areas[terms[:, COMPONENT]]
    for block in range(1, len(scales)):
        lowest = block & -block
        if block == lowest:
            norms = np.linalg.norm(state[:, 0]), np.linalg.norm(state[:, block])
            is_feeding = (terms[:, SOURCE] == 0) & (terms[:, TARGET] == block)
            size = angles[is_feeding].sum() + norms[1] / (norms[0] or 1)
            scales[block] = 1 / size if size > 1e-100 else 1
        else:
            scales[block] = scales[lowest] * scales[block - lowest]
    return scales


def _in_reverse(
    segments: Sequence[Segment], state: np.ndarray
) -> Iterator[tuple[Segment, np.ndarray]]:
    """Each segment with the state before it, from the last to the first."""
    if len(segments) == 1:
        yield segments[0], state
        return
    stride = math.ceil(len(segments) / max(_KEPT_BYTES // state.nbytes, 2))
    firsts = range(0, len(segments), stride)
    kept = [state]
    for first in firsts[:-1]:
        for segment in segments[first : first + stride]:
            state, _ = segment.advance(state, _NO_TIMES)
        kept.append(state)
    for first in reversed(firsts):
        yield from _in_reverse(segments[first : first + stride], kept.pop())


class Transient:
    """One run, with dual numbers. Only its last part is returned.

    Args:
        generators: Those of the model.
        numbers: Its numbers, of shape (parts, numbers).
        amplitudes: Of shape (parts, pieces, nodes, components). With one node, they are constant.
        words: The first state, as Pauli coefficients of shape (parts, columns, 4^N).
        cuts: The times between the pieces.
        is_flat: For each piece, whether the amplitudes' slopes are constant on it too.
        accuracy: The error that the run may have, relative to the state's Frobenius norm.
    """

    def __init__(
        self,
        generators: Generators,
        numbers: np.ndarray,
        amplitudes: np.ndarray,
        words: np.ndarray,
        cuts: np.ndarray,
        is_flat: np.ndarray,
        accuracy: float,
    ) -> None:
        self._start = cuts[0]
        self._amplitudes_shape = amplitudes.shape[1:]
        self._used = np.flatnonzero(np.diff(cuts - cuts[0]) > 0)
        cuts = np.append(cuts[self._used], cuts[-1]) - cuts[0]
        # The parts of an amplitude are further components.
        samples = np.concatenate(list(amplitudes[:, self._used]), axis=-1)
        self._to_legendre = TO_LEGENDRE if samples.shape[1] > 1 else np.ones((1, 1))
        coeffs = self._to_legendre @ samples
        sizes = np.abs(coeffs)
        areas = np.diff(cuts) @ sizes.sum(axis=1)
        self._state = np.ascontiguousarray(basis.to_matrices(words).swapaxes(0, 1))
        generator = generators(numbers, areas > 0)
        scales = _scales(generator, areas, self._state)
        terms = generator.terms
        scaled = generator.strengths * scales[terms[:, TARGET]] / scales[terms[:, SOURCE]]
        strengths = np.bincount(terms[:, COMPONENT], scaled, len(areas))

        # A coefficient that is rounding, or is too small to matter, would only shorten the steps.
        is_rounding = sizes <= 1e-14 * sizes.max(axis=1, keepdims=True, initial=0)
        is_dropped = is_rounding | (sizes * strengths * cuts[-1] < 0.01 * accuracy)
        is_dropped[:, 0] = False
        is_dropped[is_flat[self._used], 1:] = True
        coeffs[is_dropped] = 0
        degree = np.flatnonzero(~is_dropped.all(axis=(0, 2))).max(initial=0)
        self._is_flat = is_flat[self._used]
        self._equation = Equation(
            generator, cuts, coeffs[:, : degree + 1], scales, strengths, accuracy, _MOST_ORDERS
        )

    @property
    def error(self) -> float:
        """That of the steps that have been taken, in the unit of `accuracy`."""
        return self._equation.error

    @property
    def strengths(self) -> np.ndarray:
        """For each of the model's components, a bound on its norm."""
        return self._equation.strengths[: self._amplitudes_shape[-1]]

    def _segments(self, times: np.ndarray, backwards: bool) -> list[Segment]:
        equation = self._equation
        if not len(self._used):
            return []
        if backwards or times[0] < times[-1]:
            # All orders are then kept, so the steps of a large state must take fewer.
            fitting = limits.ARRAY_BYTES // self._state[0].nbytes
            equation.most_orders = int(np.clip(fitting, 12, _MOST_ORDERS))
        return plan(equation, self._is_flat, times, len(self._state), backwards)

    def states(self, times: np.ndarray) -> np.ndarray:
        """At ascending times up to the last cut, of shape (times, columns, 4^N)."""
        times = times - self._start
        state, now = self._state, 0.0
        outputs = np.empty((len(times), *state[:, -1].shape))
        outputs[times <= 0] = state[:, -1]
        for segment in self._segments(times, backwards=False):
            first, stop = np.searchsorted(times, [now, segment.end], "right")
            last = np.searchsorted(times, segment.end)
            state, earlier = segment.advance(state, times[first:last])
            outputs[first:last] = earlier[:, :, -1]
            outputs[last:stop] = state[:, -1]
            now = segment.end
        return basis.to_words(outputs)

    def gradient(
        self, times: np.ndarray, weights: np.ndarray, names: Sequence[str]
    ) -> dict[str, np.ndarray]:
        """That of `weights` · `states(times)` by the first part of "words", and of other names."""
        times = times - self._start
        equation = self._equation
        by_model = Gradient(equation.generator, "numbers" in names, "amplitudes" in names)
        varies = equation.coeffs.shape[1] > 1 or not self._is_flat.all()
        num_degrees = len(self._to_legendre) if varies else 1
        by_coeffs = np.zeros((len(self._used), num_degrees, len(equation.strengths)))
        gradients = Gradients(by_model, by_coeffs)

        weights = basis.to_matrices(weights)
        costate = np.zeros_like(self._state)
        segments = self._segments(times, backwards=True)
        for segment, state in _in_reverse(segments, self._state) if segments else ():
            costate[:, -1] += weights[times == segment.end].sum(axis=0)
            costate = segment.pull_back(state, costate, gradients)
        costate[:, -1] += weights[times <= 0].sum(axis=0)

        by_amplitudes = np.zeros(self._amplitudes_shape)
        by_first_part = by_coeffs[:, :, : self._amplitudes_shape[-1]]
        by_amplitudes[self._used] = self._to_legendre[:num_degrees].T @ by_first_part
        found = {"words": basis.to_words(costate[:, 0]), "amplitudes": by_amplitudes}
        if "numbers" in names:
            found["numbers"] = by_model.by_numbers()
        return found
