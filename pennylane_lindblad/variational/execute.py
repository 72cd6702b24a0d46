"""Answering requests with concrete numbers: the runs of a solve, its warning, and interruptions."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pennylane_lindblad.errors import warn_user
from pennylane_lindblad.io import accuracy
from pennylane_lindblad.model.scan import scan_model
from pennylane_lindblad.model.time_dependence.time_grid import TimeGrid
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import concrete_double_precision, to_host
from pennylane_lindblad.variational.ansatz.circuit import Ansatz
from pennylane_lindblad.variational.checkpoint import Checkpoint
from pennylane_lindblad.variational.driver import Driver
from pennylane_lindblad.variational.plan import SolvePlan, choose_encoding
from pennylane_lindblad.variational.reduction.reduced import ReducedProblem, rounding
from pennylane_lindblad.variational.request import Request, join_parts
from pennylane_lindblad.variational.result import Result
from pennylane_lindblad.variational.stepping import diagnosis
from pennylane_lindblad.variational.stepping.options import Options
from pennylane_lindblad.variational.stepping.problem import Problem, Progress


def time_grid_for(request: Request, tol: float) -> TimeGrid:
    """Scan the model's functions of time, which also checks them."""
    constant = request.model.liouvillian().parts[0].coeffs
    angle = np.abs(constant).max(initial=0) * float(request.times[-1] - request.times[0])
    what = "The model turns a spin by {} radians or more"
    limits.check_limit(int(min(angle, 1e18)), limits.LOST_ANGLE, what, "Shorten the run.")
    return scan_model(request.model, request.times, request.scan_grid, tol)


def runs_of(request: Request, time_grid: TimeGrid) -> list[tuple[Problem, TimeGrid]]:
    """The runs that a request takes. When each time needs its own, each runs back to the start."""
    problem = request.problem()
    if not request.runs_backwards:
        return [(problem, time_grid)]
    return [
        (dataclasses.replace(problem, elapsed=np.array([end])), time_grid.backwards_from(end))
        for end in problem.elapsed
    ]


def execute(requests: Sequence[Request], plan: SolvePlan) -> Result:
    """Solve one request, or two that are the real and the imaginary part of one.

    Whatever interrupts the solve is raised again, with the finished times as its `result`.
    """
    options = plan.options
    with concrete_double_precision():
        time_grid = time_grid_for(requests[0], options.tol)
        checkpoint = None
        if options.checkpoint is not None:
            checkpoint = Checkpoint(requests, time_grid, options)
        begun = checkpoint.read() if checkpoint else []
        reduction = _reduce(requests, options, checkpoint if begun else None)
        encoding = reduction.encoding if reduction else None
        all_runs = [
            reduction.runs(index, request, options.tol)
            if reduction
            else runs_of(request, time_grid)
            for index, request in enumerate(requests)
        ]
        driver = Driver(plan.within(encoding))
        if checkpoint:
            checkpoint.encoding = encoding
            driver.runs = begun
            driver.on_step = checkpoint.on_step
        per_request = len(all_runs[0])
        collect = functools.partial(_collect, requests, per_request, driver, reduction)
        if options.callback is not None:
            # The times that a checkpoint has finished are those of the last request.
            done = sum(len(run.records) for run in begun[per_request * (len(requests) - 1) :])
            driver.on_record = _Reporter(options.callback, collect, done)

        def evolve_all() -> None:
            try:
                for request, runs in zip(requests, all_runs, strict=True):
                    _evolve_runs(driver, runs, request.runs_backwards)
                if checkpoint:
                    checkpoint.write(driver.runs)
            except BaseException as error:
                if checkpoint:
                    checkpoint.write_after(error, driver.runs)
                raise

        result = accuracy.run_and_report(evolve_all, lambda: collect() if driver.runs else None)
    assert result is not None
    max_cnots = options.max_cnots
    if max_cnots is not None and result.resources.cnots > max_cnots:
        cause = "the given ansatz" if options.ansatz else "the smallest circuit for this problem"
        warn_user(
            f"The circuit has {result.resources.cnots} CNOTs, above max_cnots={max_cnots}, since "
            f"{cause} takes that many.",
            UserWarning,
        )
    return result


class _Reporter:
    """Shows a callback each returned time once, even where the simulator repeats a run."""

    def __init__(
        self, callback: Callable[[Result], Any], collect: Callable[..., Result], done: int
    ) -> None:
        self._callback = callback
        self._collect = collect
        self._done = done

    def __call__(self) -> bool:
        """Whether the callback asks for the run to end."""
        result = self._collect(is_partial=True)
        if len(result.times) <= self._done:
            return False
        self._done = len(result.times)
        answer = self._callback(result)
        # A callback that ends with some other value, such as a plot's axes, asks for nothing.
        is_flag = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.dtype(bool)
        return is_flag and bool(answer)


def _reduce(
    requests: Sequence[Request], options: Options, resumed: Checkpoint | None
) -> ReducedProblem | None:
    """The smaller problem, if there is one. A resumed run stays with the one that it had."""
    encoding = choose_encoding(requests, options) if resumed is None else resumed.encoding
    reduction = encoding and ReducedProblem.of(encoding, requests, options.tol)
    if resumed is not None and encoding and not reduction:
        raise ValueError("checkpoint cannot be used: its subspace does not hold this problem.")
    return reduction


def _evolve_runs(driver: Driver, runs: list[tuple[Problem, TimeGrid]], share_circuit: bool) -> None:
    """Evolve in turn. Each run takes up the last one's circuit, so that one ansatz serves all."""
    shared: Ansatz | None = None
    if share_circuit:
        shared = driver.first_circuit(*runs[-1])
    for problem, time_grid in runs:
        if driver.is_stopped:
            return
        shared = driver.evolve(problem, time_grid, shared).ansatz.all_at_once()


def _collect(
    requests: Sequence[Request],
    per_request: int,
    driver: Driver,
    reduction: ReducedProblem | None,
    *,
    is_partial: bool = False,
) -> Result:
    """The result of the runs so far. One that `is_partial` is not expected to have all times."""
    results = []
    for index, request in enumerate(requests):
        runs = driver.runs[index * per_request : (index + 1) * per_request]
        if not runs:
            # The solve ended before this request's first run.
            runs = [dataclasses.replace(driver.runs[-1], records=[])]
        records = [record for run in runs for record in run.records]
        whole: Progress = dataclasses.replace(runs[-1], records=records)
        stacked = to_host(whole.stacked())
        times = request.times[: len(records)] if is_partial else request.times
        message = diagnosis.explain(
            times,
            stacked.error,
            runs,
            driver.plan.options,
            reduction.starts[index] if reduction else request.initial,
            input_error=float(request.problem().input_error),
            rounding=rounding(request) if reduction else 0.0,
        )
        details = {"message": message, "planned": whole.planned, "_usage": whole.usage}
        ansatz = whole.ansatz
        details["_method"] = driver.plan.describe(ansatz)
        if reduction is not None:
            request, stacked, ansatz = reduction.lift(index, request, stacked, ansatz)
        results.append(request.result(stacked, ansatz, driver.plan.options.tol, **details))
    return join_parts(*results) if len(results) == 2 else results[0]
