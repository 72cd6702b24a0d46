"""Spreading a batch of tapes over the workers of a Dask cluster."""

import copy
import itertools
import pickle
from collections.abc import Sequence
from typing import Any

import pennylane as qp

from pennylane_lindblad.devices import backend
from pennylane_lindblad.devices.backend import Seed, Tape
from pennylane_lindblad.devices.outcome import Usage
from pennylane_lindblad.errors import brief, import_extra

_CHUNKS_PER_THREAD = 2


def check_client(client: Any) -> None:
    """Refuse anything but a Dask client or None."""
    if client is not None and not isinstance(client, import_extra("distributed", "dask").Client):
        raise TypeError(f"client must be a distributed.Client, got {brief(client)}.")


def execute(
    client: Any, device: qp.devices.Device, tapes: Sequence[Tape], seed: Seed, native: bool
) -> list[Any]:
    """Run contiguous chunks on the workers.

    Each task carries its own input, so the scheduler can run it again if its worker dies.
    """
    cloudpickle = import_extra("cloudpickle", "dask")
    travelling = copy.copy(backend.detached(device))
    travelling.tracker = qp.Tracker()
    count = min(len(tapes), _CHUNKS_PER_THREAD * max(1, sum(client.nthreads().values())))
    edges = [len(tapes) * k // count for k in range(count + 1)]
    futures = [
        client.submit(
            _run_chunk,
            cloudpickle.dumps((travelling, tapes[start:stop], (seed[0], seed[1] + start), native)),
            pure=False,
        )
        for start, stop in itertools.pairwise(edges)
    ]
    results = [result for chunk in client.gather(futures) for result in chunk]
    backend.track(device, Usage.of(tapes))
    return results


def _run_chunk(payload: bytes) -> list[Any]:
    """Packed as bytes, a chunk is not walked by Dask, and each task gets a device of its own."""
    return backend.execute(*pickle.loads(payload))
