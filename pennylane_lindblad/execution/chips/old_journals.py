"""The jobs in checkpoints of the formats 2 and 3. This file must not change."""

import hashlib
import json
import re
from collections.abc import Hashable, Sequence
from typing import Any

from pennylane.tape import QuantumScript as Tape

_FIELDS = "key", "usage", "counts", "qubits", "size", "lasts", "job ids", "pending", "tag"
_LATER_FIELDS: tuple[Any, ...] = [], False, None
"""The values of the last three, which format 2 lacks."""


def upgraded(text: str) -> str:
    """The journal as format 4 holds it. There each job was a list of its fields."""
    if not text:
        return ""
    earlier, current = ([_job(row) for row in rows] for rows in json.loads(text))
    return json.dumps({"earlier": earlier, "current": current})


def _job(row: list[Any]) -> dict[str, Any]:
    job = dict(zip(_FIELDS, [*row, *_LATER_FIELDS[len(row) - 6 :]], strict=True))
    counts = [*job["usage"], 0.0][:4]
    return job | {
        "usage": dict(zip(("circuits", "shots", "jobs", "duration"), counts, strict=True))
    }


def key_of(settings: Any, job: Sequence[Tape], reads: Sequence[list[Hashable]]) -> str:
    """The digest of a job, which holds every bit of its angles."""
    total = hashlib.sha256(repr(settings).encode())
    for tape, read in zip(job, reads, strict=True):
        gates = [(op.name, op.wires.labels, *map(float, op.data)) for op in tape.operations]
        # Scratch wires had tuples as their labels.
        text = re.sub(r"'lindblad scratch (\d+)'", r"('scratch', \1)", repr((gates, read)))
        total.update(text.encode())
    return total.hexdigest()
