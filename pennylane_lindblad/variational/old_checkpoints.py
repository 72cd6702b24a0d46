"""Checkpoints of `solve` in the formats 1 to 3. This file must not change.

Their digests hash what those versions made of the arguments. So before you change the `parts` of a
Liouvillian or the scan for pulses, copy their old form to here.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from pennylane_lindblad.execution.chips import old_journals
from pennylane_lindblad.io import fingerprint
from pennylane_lindblad.io.archive import Arrays
from pennylane_lindblad.io.digest import digest
from pennylane_lindblad.model.time_dependence.time_grid import TimeGrid, grid_for
from pennylane_lindblad.variational.methods.tdva import TDVA
from pennylane_lindblad.variational.request import Request
from pennylane_lindblad.variational.stepping.options import DefaultMethod, Options
from pennylane_lindblad.variational.storage import describe_ansatz


def _digests(
    requests: Sequence[Request], time_grid: TimeGrid, options: Options
) -> fingerprint.Fingerprint:
    """A digest of each argument that the result depends on. Budgets are not among them."""
    first = requests[0]
    device = options.device
    execution = options.execution
    liouvillian = first.model.liouvillian()
    backend = getattr(device, "backend", None)
    aspects = {
        "solver": [(request.is_density, request.adjoint) for request in requests],
        "model": (first.model.space.dims, liouvillian.parts),
        "initial state or observable": [request.initial for request in requests],
        "times": first.times,
        "functions of time": time_grid.amplitudes(_coarse_grid(first)),
        "sample values": time_grid.amplitudes(first.scan_grid),
        "expectation values": [request.targets for request in requests],
        "tol": options.tol,
        "ansatz": None if options.ansatz is None else repr(describe_ansatz(options.ansatz)),
        "method": TDVA() if isinstance(options.method, DefaultMethod) else options.method,
        "device": None if device is None else (device.name, getattr(backend, "name", None)),
        "shots": None if device is None else options.shots or device.shots.total_shots,
        "seed": options.seed,
        "execution": _how_measured(execution),
    }
    return {name: digest(value) for name, value in aspects.items()}


def _coarse_grid(request: Request) -> np.ndarray:
    """The scan without the breakpoints inside functions, on which every checkpoint has a digest."""
    if not request.model.is_time_dependent:
        return request.scan_grid
    return grid_for(request.model.liouvillian(), request.times, deep=False)


def _how_measured(execution: Any) -> Any:
    """The choices that differ from the defaults, so that adding a budget changes nothing."""
    if not dataclasses.is_dataclass(execution):
        return {}
    choices = {}
    for field in dataclasses.fields(execution):
        value = getattr(execution, field.name)
        affects_result = field.name != "client" and not field.name.startswith("max_")
        if affects_result and value != field.default:
            choices[field.name] = value
    return choices


def require_same_problem(
    header: dict[str, Any], requests: Sequence[Request], time_grid: TimeGrid, options: Options
) -> None:
    """Refuse a file that was written for other arguments."""
    stored, digests = header["problem"], _digests(requests, time_grid, options)
    # The oldest files lack "sample values". It digests the same functions on a finer grid, so it is
    # compared only if the coarse digests agree.
    has_same_coarse = stored.get("functions of time") == digests["functions of time"]
    if "sample values" not in stored or not has_same_coarse:
        del digests["sample values"]
    fingerprint.require_same(stored, digests)


def _named(keys: str, values: Sequence[Any]) -> dict[str, Any]:
    """Tuples were stored as lists, which lack the fields that came later. Those are zero."""
    return dict(zip(keys.split(", "), itertools.chain(values, itertools.repeat(0)), strict=False))


def _upgraded_history(history: list[Any] | None) -> dict[str, Any] | None:
    if history is None:
        return None
    _, _, interval, sampling, (bias, walk, misfits, truncations, charged) = history
    keys = "motion variance, mean variance, bias, square, square variance"
    sums = {"bias": bias, "walk variance": walk, "misfits": misfits, "truncations": truncations}
    return {
        "interval": interval,
        "sampling": _named(keys, sampling),
        "error sums": sums | {"charged": charged},
    }


def _upgraded_run(run: dict[str, Any]) -> dict[str, Any]:
    return {
        "ansatz": run["ansatz"]["ansatz"],
        "error budget": _named("norm, absolute, relative", run["ledger"]),
        "usage": _named("circuits, shots, jobs, duration", run["usage"]),
        "history": _upgraded_history(run.get("history")),
        "journal": old_journals.upgraded(run.get("journal", "")),
        "elapsed": run["now"],
        "next step": run["dt"],
        "misfit": run["misfit"],
        "trace shift": run["shift"],
        "step errors": run["step_errors"],
        "noise level": run.get("noise_level", 0.0),
        "first miss": run.get("first_miss", 0.0),
        "attempts": run["attempts"],
        "unsettled": run["unsettled"],
        "obstacle": run["obstacle"],
        "stopped": run["stopped"],
        "planned": run["planned"],
    }


def upgraded(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """The contents as format 4 holds them, without a fingerprint."""
    renamed: Arrays = {}
    for k, run in enumerate(header["legs"]):
        items = {"params": run["params"], "trend": run["trend"]}
        items |= _named("all_params, norms, errors, values, stderr", run["records"])
        items |= _named("slope, earlier_slope", run["history"]) if run.get("history") else {}
        renamed |= {f"run{k}_{name}": arrays[item["array"]] for name, item in items.items()}
    new_header = {
        "budgets": _named("max_params, max_cnots", header["room"]),
        "default method": header.get("default method"),
        "encoding": header.get("encoding"),
        "runs": list(map(_upgraded_run, header["legs"])),
    }
    return new_header, renamed
