"""Spreading a batch of tapes over the workers of a Dask cluster."""

import copy
import itertools
import pickle
from collections.abc import Sequence
from typing import Any

import pennylane as qp

from pennylane_lindblad.errors import brief, import_extra
from pennylane_lindblad.execution import backend
from pennylane_lindblad.execution.backend import Seed, Tape
from pennylane_lindblad.execution.outcome import Usage


def check_client(client: Any) -> None:
    if client is not None and not isinstance(client, import_extra("distributed", "dask").Client):
        raise TypeError(f"client must be a distributed.Client, got {brief(client)}.")


def execute(
    client: Any, device: qp.devices.Device, tapes: Sequence[Tape], seed: Seed, native: bool
) -> list[Any]:
    """Run contiguous chunks on the workers.

    Each task carries its own input, so the scheduler can run it again if its worker dies.
    """
    cloudpickle = import_extra("cloudpickle", "dask")
    # The user's tracker stays here, and is told of the whole batch at the end.
    worker_device = copy.copy(backend.detached(device))
    worker_device.tracker = qp.Tracker()

    num_threads = max(1, sum(client.nthreads().values()))
    # With two chunks for each thread, one that finishes early can take over some of the work.
    num_chunks = min(len(tapes), 2 * num_threads)
    bounds = [len(tapes) * k // num_chunks for k in range(num_chunks + 1)]
    entropy, first_number = seed
    futures = []
    for start, stop in itertools.pairwise(bounds):
        chunk_seed = entropy, first_number + start
        payload = cloudpickle.dumps((worker_device, tapes[start:stop], chunk_seed, native))
        futures.append(client.submit(_run_chunk, payload, pure=False))
    results = [result for chunk in client.gather(futures) for result in chunk]
    backend.track(device, Usage.of(tapes))
    return results


def _run_chunk(payload: bytes) -> list[Any]:
    """Packed as bytes, a chunk is not walked by Dask, and each task gets a device of its own."""
    return backend.execute(*pickle.loads(payload))
