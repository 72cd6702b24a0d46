"""Keeping each time's circuit as soon as it is fitted."""

import itertools
from typing import Any

import numpy as np

from pennylane_lindblad.circuits.preparation import PreparedState
from pennylane_lindblad.compression import storage
from pennylane_lindblad.compression.request import Entry, Request
from pennylane_lindblad.io import archive
from pennylane_lindblad.io.digest import digest


class Checkpoint:
    """A file for one request. `max_bond` may change, so that a run can go on with more.

    Attributes:
        lacks_waiting: Whether the circuits that were read were fitted for a chip without the decay
            of its waiting qubits. They then serve only as starts.
    """

    def __init__(self, path: archive.FilePath, request: Request, engine: str) -> None:
        self._file = archive.CheckpointFile(path, "checkpoint of compress")
        terms = request.terms
        places = request.places
        state = request.state
        self._is_on_chip = places is not None
        self.lacks_waiting = False
        self._shape = terms.num_spins, len(request.labels)
        spans = itertools.pairwise(request.finite_times)
        aspects = {
            "model": (terms.num_spins, [part[:5] for part in terms.parts]),
            "functions of time": [digest(terms.timeline.quadrature(*span)) for span in spans],
            "initial state": state.blocks if isinstance(state, PreparedState) else state.factors,
            "times": request.times,
            "observables": [(op.words, op.coeffs) for op in request.observables],
            "tol": request.tol,
            "noise": request.tensors.noise if places is None else places,
            "max_cnots": request.max_cnots,
            "seed": request.seed,
            "engine": engine,
        }
        self._digests = {name: digest(value) for name, value in aspects.items()}

    def read(self) -> dict[int, Entry]:
        """The finished times, by their index."""
        return self._file.read(self._rebuild) or {}

    def _rebuild(self, header: dict[str, Any], arrays: archive.Arrays) -> dict[int, Entry]:
        stored = header["digests"]
        # Format 2 knew a chip only by a table of its gates' errors.
        had_noise = header["format"] == 2 and stored["noise"] != digest({})
        self.lacks_waiting = had_noise and self._is_on_chip
        if self.lacks_waiting:
            stored["noise"] = self._digests["noise"]
        archive.require_same_problem(stored, self._digests)
        entries = storage.rebuild_entries(header, arrays, *self._shape)
        return dict(zip(arrays["indices"].tolist(), entries, strict=True))

    def write(self, entries: dict[int, Entry]) -> None:
        header, arrays = storage.describe_entries(list(entries.values()), self._shape[1])
        arrays["indices"] = np.array(list(entries), dtype=np.int64)
        self._file.write(storage.FORMAT, header | {"digests": self._digests}, arrays)
