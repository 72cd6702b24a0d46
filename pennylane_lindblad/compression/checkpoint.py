"""Keeping each time's circuit as soon as it is fitted."""

from typing import Any

import numpy as np

from pennylane_lindblad.circuits.preparation import PreparedState
from pennylane_lindblad.compression import old_checkpoints, storage
from pennylane_lindblad.compression.request import CompressRequest, Entry
from pennylane_lindblad.io import archive, fingerprint
from pennylane_lindblad.io.digest import digest
from pennylane_lindblad.io.fingerprint import Fingerprint


def _fingerprint_of(request: CompressRequest, engine: str) -> Fingerprint:
    timeline, state = request.terms.timeline, request.state
    if isinstance(state, PreparedState):
        of_state = fingerprint.of_arrays((sites, unitary) for unitary, sites in state.gates)
    else:
        of_state = fingerprint.of_operators([state])
    return {
        **fingerprint.of_model(timeline.model, request.finite_times, timeline.stops, request.tol),
        "initial state": of_state,
        "times": digest(request.times),
        "observables": fingerprint.of_operators(request.observables),
        "tol": digest(request.tol),
        "noise": fingerprint.of_arrays(sorted(request.tensors.noise.items())),
        # The circuits were fitted to these qubits and links.
        "chip": digest(request.places),
        "max_cnots": digest(request.max_cnots),
        "seed": digest(request.seed),
        "engine": engine,
    }


class CompressCheckpoint:
    """A file for one request. `max_bond` may change, so that a run can go on with more.

    Attributes:
        lacks_waiting: Whether the circuits that were read were fitted for a chip without the decay
            of its waiting qubits. They then serve only as starts.
    """

    def __init__(self, path: archive.FilePath, request: CompressRequest, engine: str) -> None:
        self._file = archive.CheckpointFile(path, "checkpoint of compress")
        self._request = request
        self._engine = engine
        self.lacks_waiting = False
        self._shape = request.terms.num_spins, len(request.labels)
        self._fingerprint = _fingerprint_of(request, engine)

    def read(self) -> dict[int, Entry]:
        """The finished times, by their index."""
        return self._file.read(self._rebuild) or {}

    def _rebuild(self, header: dict[str, Any], arrays: archive.Arrays) -> dict[int, Entry]:
        if header["format"] < 4:
            old_checkpoints.require_same_problem(header, self._request, self._engine)
            self.lacks_waiting = old_checkpoints.lacks_waiting(header, self._request)
        else:
            fingerprint.require_same(header["fingerprint"], self._fingerprint)
        entries = storage.rebuild_entries(header, arrays, *self._shape)
        return dict(zip(arrays["indices"].tolist(), entries, strict=True))

    def write(self, entries: dict[int, Entry]) -> None:
        header, arrays = storage.describe_entries(list(entries.values()), self._shape[1])
        arrays["indices"] = np.array(list(entries), dtype=np.int64)
        self._file.write(header | {"fingerprint": self._fingerprint}, arrays)
