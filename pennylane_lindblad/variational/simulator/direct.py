"""The native loops called without XLA, whose price for a call exceeds a small circuit's work."""

import ctypes
import functools
import math
import threading

import jax
import numpy as np

from pennylane_lindblad.variational.simulator import kernel
from pennylane_lindblad.variational.simulator.estimator import Simulator

_CACHE_LINE = 64
"""In bytes."""

_DOUBLE = 8


def _aligned(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros that begin at a cache line, so that no vector of four straddles two."""
    size = math.prod(shape)
    spare = np.zeros(size + _CACHE_LINE // _DOUBLE)
    bytes_to_next_line = -spare.ctypes.data % _CACHE_LINE
    start = bytes_to_next_line // _DOUBLE
    return spare[start : start + size].reshape(shape)


class _Call:
    """A loop and its buffers, in the structures through which XLA would pass them."""

    def __init__(self, call: kernel.Call) -> None:
        # Numba is slow to import.
        from pennylane_lindblad.variational.simulator.native import machine

        self.args: list[np.ndarray] = [
            np.asarray(array, dtype, order="C") for array, dtype in call.args
        ]
        self.results = [_aligned(shape) for shape in call.shapes]
        self._structures = machine.frame_of(self.args, self.results)
        frame = self._structures[-1].ctypes.data
        # With no declared arguments and the GIL kept, ctypes takes half the time for a call.
        handler = ctypes.PYFUNCTYPE(None)(kernel.handler(call.name).address)
        self.run = functools.partial(handler, ctypes.c_int64(frame))


class DirectGeometry:
    """A and C of one small problem, in buffers that are laid out once."""

    @staticmethod
    def suits(simulator: Simulator) -> bool:
        """Whether the problem is small enough to gain nothing from XLA's threads."""
        return len(simulator.circuit.program.places) == 1 and kernel.is_native()

    def __init__(self, simulator: Simulator, count: int) -> None:
        circuit, table = jax.tree.map(np.asarray, (simulator.circuit, simulator.table))
        self._circuit = circuit
        self._components = table.components
        program = circuit.program
        params = np.zeros(circuit.width)
        self._params = params[:count]
        self._weights = np.ones(len(table.components))
        self._gates = kernel.Gates(circuit.bind(params).matrices.copy(), params)
        self._lock = threading.Lock()

        forward = _Call(kernel.forward_call(program, self._gates, circuit.initial, 0))
        block = forward.results[0]
        flow = _Call(kernel.liouvillian_call(table, self._weights, block))
        active = np.ones(count, bool)
        products = _Call(kernel.products_call(program, block, flow.results[0], active))
        self._calls = forward, flow, products
        self._metric, self._force = products.results[:2]
        self._is_damped = len(program.damping.params) > 0

    def evaluate(
        self, params: np.ndarray, amplitudes: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """A and C at parameters with no padding. A constant model needs no `amplitudes`."""
        with self._lock:
            self._params[...] = params
            if amplitudes is not None:
                self._weights[:] = amplitudes[self._components]
            if self._is_damped:
                self._gates.matrices[:] = self._circuit.bind(self._gates.params).matrices
            for call in self._calls:
                call.run()
            return self._metric.copy(), self._force.copy()
