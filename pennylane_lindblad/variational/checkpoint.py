"""Keeping a run's progress in a file, and taking it up again."""

import dataclasses
import math
import time
import typing
from collections.abc import Sequence
from typing import Any

import numpy as np

from pennylane_lindblad.errors import warn_user
from pennylane_lindblad.execution.chips.journal import Journal
from pennylane_lindblad.io import archive
from pennylane_lindblad.io.archive import Arrays, UnreadableError, require
from pennylane_lindblad.io.digest import digest
from pennylane_lindblad.model.time_dependence.time_grid import TimeGrid
from pennylane_lindblad.variational import storage
from pennylane_lindblad.variational.ansatz.circuit import Ansatz
from pennylane_lindblad.variational.ansatz.embedded import Encoding
from pennylane_lindblad.variational.fingerprint import fingerprint
from pennylane_lindblad.variational.methods.growth import is_size_limit
from pennylane_lindblad.variational.methods.tdva import TDVA
from pennylane_lindblad.variational.plan import prefers_vtc
from pennylane_lindblad.variational.request import Request
from pennylane_lindblad.variational.stepping.options import DefaultMethod, Options
from pennylane_lindblad.variational.stepping.problem import Progress, Record

PAUSE = 5.0
"""The least number of seconds between two writes on the simulator, where steps are cheap."""


class Checkpoint:
    """The file of `solve(..., checkpoint=path)`."""

    def __init__(self, requests: Sequence[Request], time_grid: TimeGrid, options: Options) -> None:
        self._file = archive.CheckpointFile(options.checkpoint, "checkpoint")
        self._problem = fingerprint(requests, time_grid, options)
        self._on_device = options.device is not None
        self._is_default_method = isinstance(options.method, DefaultMethod)
        self._is_tdva = self._problem["method"] == digest(TDVA())
        self._grows = options.ansatz is None
        cnots = math.inf if options.max_cnots is None else options.max_cnots
        self._budgets = [options.max_params, cnots]
        self._due = time.monotonic() + PAUSE
        self.encoding: Encoding | None = None
        """The encoding within which the runs' circuits act."""

    def read(self) -> list[Progress]:
        """The runs that an earlier call began, if there was one."""
        return self._file.read(self._rebuild) or []

    def _rebuild(self, header: dict[str, Any], arrays: Arrays) -> list[Progress]:
        stored = dict(header["problem"])
        # Older files lack "sample values". It digests the same functions on a finer grid, so it is
        # compared only if the coarse digests agree.
        same_coarse = stored.get("functions of time") == self._problem["functions of time"]
        if "sample values" not in stored or not same_coarse:
            stored["sample values"] = self._problem["sample values"]
        archive.require_same_problem(stored, self._problem)
        runs = [_rebuild_run(run, arrays) for run in header["legs"]]
        if self._took_other_method(runs, header.get("default method")):
            archive.require_same_problem(stored | {"method": "another"}, self._problem)
        if "encoding" in header:
            self.encoding = storage.rebuild_encoding(header["encoding"])
        if not self._has_other_circuit(runs, header["room"]):
            return runs
        if self._on_device:
            raise UnreadableError(
                "its circuit was planned under another max_params or max_cnots, and cannot "
                "change part-way. Keep those, or give another path to start again"
            )
        return []

    def _took_other_method(self, runs: list[Progress], was_default: bool | None) -> bool:
        """The default has the digest of TDVA, but may be VTC. Older files do not say which."""
        if self._on_device or not any(prefers_vtc(run.ansatz) for run in runs):
            return False
        if was_default is None and not self._is_default_method and self._is_tdva:
            warn_user(
                "The checkpoint does not say whether it was begun with TDVA, or with the default "
                "method, which is VTC for its circuit. Its finished times are kept.",
                UserWarning,
            )
        return was_default not in (None, self._is_default_method)

    def _has_other_circuit(self, runs: list[Progress], budgets: list[float]) -> bool:
        """Whether the new budgets on the circuit would have changed the steps that are done."""
        held_back = any(is_size_limit(run.obstacle) for run in runs)
        lowered = any(new < old for new, old in zip(self._budgets, budgets, strict=True))
        return self._grows and budgets != self._budgets and (held_back or lowered)

    def on_step(self, runs: list[Progress]) -> None:
        """Write after every step on a device, and now and then on the simulator."""
        if self._on_device or time.monotonic() >= self._due:
            self.write(runs)

    def write(self, runs: list[Progress]) -> None:
        """Replace the file."""
        start = time.monotonic()
        arrays: Arrays = {}
        described = [_describe_run(run, arrays, f"run{k}") for k, run in enumerate(runs)]
        header: dict[str, Any] = {
            "problem": self._problem,
            "room": self._budgets,
            "legs": described,
            "default method": self._is_default_method,
        }
        if self.encoding:
            header["encoding"] = self.encoding
        version = max([2 if self.encoding else 1, *map(_format_for, runs)])
        self._file.write(version, header, arrays)
        now = time.monotonic()
        # Writing takes at most a twentieth of the run.
        self._due = now + max(PAUSE, 20 * (now - start))

    def write_after(self, error: BaseException, runs: list[Progress]) -> None:
        """Keep what an interruption left, without hiding its cause behind another error."""
        if not runs:
            return
        try:
            self.write(runs)
        except OSError as failure:
            error.add_note(f"The checkpoint could not be brought up to date: {failure}")
        else:
            error.add_note(f"The same call goes on from the checkpoint {str(self._file.path)!r}.")


def _format_for(run: Progress) -> int:
    """The oldest format of file that can hold this run."""
    if run.history is not None or run.journal:
        return 3
    return storage.format_for(run.ansatz)


def _describe_run(run: Progress, arrays: Arrays, name: str) -> dict[str, Any]:
    values = {field.name: getattr(run, field.name) for field in dataclasses.fields(run)}
    values["records"] = run.stacked()
    values["ledger"] = values.pop("error_budget")  # The field's key in every format.
    # Older formats lack these fields, and a file takes the oldest format that can hold it.
    for key in ("journal", "history", "first_miss"):
        if not values[key]:
            del values[key]
    return {key: _describe(value, arrays, f"{name}_{key}") for key, value in values.items()}


def _describe(value: Any, arrays: Arrays, name: str) -> Any:
    """A value as JSON. An array is added to `arrays`, and stands as its name there."""
    if isinstance(value, Ansatz):
        return {"ansatz": storage.describe_ansatz(value)}
    if isinstance(value, tuple | list):
        return [_describe(item, arrays, f"{name}_{k}") for k, item in enumerate(value)]
    if np.ndim(value):
        arrays[name] = np.asarray(value)
        return {"array": name}
    return value.item() if hasattr(value, "item") else value


def _rebuild_run(item: dict[str, Any], arrays: Arrays) -> Progress:
    hints = typing.get_type_hints(Progress) | {"records": Record}
    item = dict(item)
    if "ledger" in item:
        item["error_budget"] = item.pop("ledger")
    if item.keys() - hints.keys():
        raise UnreadableError("it comes from another version of pennylane-lindblad")
    values = {key: _rebuild(value, arrays, hints[key]) for key, value in item.items()}
    stacked = values.pop("records")
    require(len(stacked.norm) <= stacked.norm.size, "the number of records")
    run = Progress(**values, records=[Record(*row) for row in zip(*stacked, strict=True)])
    shape = (run.ansatz.num_params,)
    require(run.params.shape == run.trend.shape == stacked.params.shape[1:] == shape, "parameters")
    require(np.isfinite([*run.params, *run.error_budget, run.now, run.dt]).all(), "a number is NaN")
    require(np.isfinite(stacked.params).all(), "a returned time's parameters are NaN")
    if run.history is not None:
        slopes = run.history.slope, run.history.earlier_slope
        require(all(slope.shape == (shape[0] + 1,) for slope in slopes), "the earlier slopes")
    Journal().load(run.journal)
    return run


def _rebuild(item: Any, arrays: Arrays, hint: Any) -> Any:
    """A stored value. `hint`, the annotation of its field, tells which kind of tuple a list is."""
    if isinstance(item, dict):
        if "array" in item:
            return arrays[item["array"]]
        return storage.rebuild_ansatz(item["ansatz"])
    if not isinstance(item, list):
        return np.float64(item) if isinstance(item, float) else item
    # A named tuple, which may be optional.
    for kind in (hint, *typing.get_args(hint)):
        if hasattr(kind, "_fields") and typing.get_origin(hint) not in (list, tuple):
            pairs = zip(item, typing.get_type_hints(kind).values(), strict=False)
            return kind(*(_rebuild(value, arrays, inner) for value, inner in pairs))
    inner = next(iter(typing.get_args(hint)), Any)
    values = [_rebuild(value, arrays, inner) for value in item]
    return values if typing.get_origin(hint) is list else tuple(values)
