"""A circuit's steps with the ancilla traced out, since the MPS has no position for it.

The steps from the ancilla's first gate to its reset are the Stinespring dilation of a channel on
a few spins. That channel's transfer matrix replaces them. All other steps stay as they are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.circuits.blocks import ANCILLA, Block
from pennylane_lindblad.circuits.dense_pass import DensePass
from pennylane_lindblad.circuits.tensors import NOISELESS, BlockTensors
from pennylane_lindblad.circuits.transfer import (
    Step,
    TransferMatrices,
    on_own_sites,
    transfer_matrices,
)

WIDEST_CHANNEL = 3
"""The most spins in one use of the ancilla."""


class _Dilation(NamedTuple):
    """What the backward pass through one use of the ancilla needs."""

    dense_pass: DensePass
    matrices: list[np.ndarray]
    inputs: list[np.ndarray]


def _channel_ranges(steps: list[Step]) -> list[range]:
    """The steps of each channel. A step on the ancilla alone, between uses, has no effect."""
    last_of_use: dict[int, int] = {}
    first = 0
    for k, step in enumerate(steps):
        if len(step.sites) == 2 and ANCILLA in step.sites:
            if step.starts_ancilla:
                first = k
            last_of_use[first] = k
    ranges = []
    k = 0
    while k < len(steps):
        stop = last_of_use.get(k, k) + 1
        if steps[k].sites != (ANCILLA,):
            ranges.append(range(k, stop))
        k = stop
    return ranges


class SpinChannels:
    """The `sites` and the transfer `matrices` of a circuit's channels, on the spins alone."""

    def __init__(self, transfer: TransferMatrices) -> None:
        self._transfer = transfer
        self._ranges = _channel_ranges(transfer.layout.steps)
        self._dilations: dict[range, _Dilation] = {}
        self.sites: list[tuple[int, ...]] = []
        self.matrices: list[np.ndarray] = []
        for members in self._ranges:
            first = transfer.layout.steps[members.start]
            if ANCILLA in first.sites:
                self._add_dilation(members)
            else:
                self.sites.append(first.sites)
                self.matrices.append(on_own_sites(transfer.matrices[members.start], first))

    @classmethod
    def of(cls, blocks: Sequence[Block], tensors: BlockTensors = NOISELESS) -> "SpinChannels":
        """The channels of some blocks at their own angles, with no `vjp`."""
        return cls(transfer_matrices(blocks, tensors.of(blocks)))

    def _add_dilation(self, members: range) -> None:
        all_steps = self._transfer.layout.steps
        steps = [all_steps[k] for k in members]
        matrices = [on_own_sites(self._transfer.matrices[k], all_steps[k]) for k in members]
        spins = tuple(sorted({site for step in steps for site in step.sites} - {ANCILLA}))
        size = 4 ** len(spins)
        # An identity matrix goes through the steps. Its columns are indexed by sites that no step
        # touches, as in the construction of a Choi matrix.
        dense_pass = DensePass([*spins, *range(ANCILLA - len(spins), ANCILLA)], steps)
        inputs: list[np.ndarray] = []
        channel = dense_pass.forward(np.eye(size).ravel(), matrices, inputs)
        self.sites.append(spins)
        self.matrices.append(channel.reshape(size, size))
        self._dilations[members] = _Dilation(dense_pass, matrices, inputs)

    def vjp(self, by_channel: list[np.ndarray]) -> np.ndarray:
        """The gradient by the parameters, from that by `matrices`."""
        by_step = np.zeros_like(self._transfer.matrices)
        for members, gradient in zip(self._ranges, by_channel, strict=True):
            if members in self._dilations:
                dense_pass, matrices, inputs = self._dilations[members]
                gradients = dense_pass.backward(gradient.ravel(), matrices, inputs)
                by_step[members.start : members.stop] = gradients
            else:
                step = self._transfer.layout.steps[members.start]
                on_own_sites(by_step[members.start], step)[:] = gradient
        return self._transfer.vjp(by_step)
