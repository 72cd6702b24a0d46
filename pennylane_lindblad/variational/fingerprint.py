"""Digests that tell one problem from another."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from pennylane_lindblad.io.digest import digest
from pennylane_lindblad.model.time_dependence.time_grid import TimeGrid, grid_for
from pennylane_lindblad.variational.methods.tdva import TDVA
from pennylane_lindblad.variational.request import Request
from pennylane_lindblad.variational.stepping.options import DefaultMethod, Options
from pennylane_lindblad.variational.storage import describe_ansatz


def fingerprint(
    requests: Sequence[Request], time_grid: TimeGrid, options: Options
) -> dict[str, str]:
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
