"""Answering queries with concrete numbers: the legs of a solve, its warning, and interruptions."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from pennylane_lindblad.ansatz.circuit import Ansatz
from pennylane_lindblad.arrays import concrete_double_precision, to_host
from pennylane_lindblad.checkpoint import Checkpoint
from pennylane_lindblad.evolution import clock as clocks
from pennylane_lindblad.evolution import diagnosis
from pennylane_lindblad.evolution.clock import Clock
from pennylane_lindblad.evolution.driver import Driver
from pennylane_lindblad.evolution.options import Options
from pennylane_lindblad.evolution.problem import Problem, Progress
from pennylane_lindblad.query import Query, join_parts
from pennylane_lindblad.result import Result


def clock_for(query: Query, tol: float) -> Clock:
    """Scan the model's functions of time, which also checks them."""
    liouvillian, grid = query.model.liouvillian(), query.scan_grid
    if liouvillian.drives:
        query.model.check_drives(query.scan_times)
    amplitudes = clocks.host_amplitudes(liouvillian, query.times[0], query.times[-1])
    return clocks.make_clock(liouvillian, amplitudes, grid, tol)


def legs_of(query: Query, clock: Clock) -> list[tuple[Problem, Clock]]:
    """The runs that a query takes. When each time needs its own, each runs back to the start."""
    problem = query.problem()
    if not query.runs_backwards:
        return [(problem, clock)]
    return [
        (dataclasses.replace(problem, elapsed=np.array([end])), clock.backwards_from(end))
        for end in problem.elapsed
    ]


def answer(queries: Sequence[Query], options: Options) -> Result:
    """Solve one query, or two that are the real and the imaginary part of one.

    Whatever interrupts the solve is raised again, with the finished times as its `result`.
    """
    with concrete_double_precision():
        clock = clock_for(queries[0], options.tol)
        plans = [legs_of(query, clock) for query in queries]
        driver = Driver(options)
        checkpoint = None if options.checkpoint is None else Checkpoint(queries, clock, options)
        if checkpoint:
            driver.legs, driver.on_step = checkpoint.read(), checkpoint.on_step
        try:
            for query, legs in zip(queries, plans, strict=True):
                _run_legs(driver, legs, query.runs_backwards)
            if checkpoint:
                checkpoint.write(driver.legs)
        except BaseException as error:
            if checkpoint:
                checkpoint.write_after(error, driver.legs)
            if any(leg.records for leg in driver.legs):
                error.result = _collect(queries, len(plans[0]), driver)  # type: ignore[attr-defined]
                error.add_note("The times that were finished are in this exception's `result`.")
            raise
        result = _collect(queries, len(plans[0]), driver)
    if result.message:
        diagnosis.warn(result.message)
    return result


def _run_legs(driver: Driver, legs: list[tuple[Problem, Clock]], share_circuit: bool) -> None:
    """Run legs in turn. Each takes up the last one's circuit, so that one ansatz serves all."""
    seed: Ansatz | None = None
    if share_circuit:
        seed = driver.first_circuit(*legs[-1])
    for problem, clock in legs:
        if driver.is_stopped:
            return
        seed = driver.evolve(problem, clock, seed).ansatz.all_at_once()


def _collect(queries: Sequence[Query], per_query: int, driver: Driver) -> Result:
    results = []
    for index, query in enumerate(queries):
        legs = driver.legs[index * per_query : (index + 1) * per_query]
        if not legs:
            legs = [dataclasses.replace(driver.legs[-1], records=[])]
        records = [record for leg in legs for record in leg.records]
        whole: Progress = dataclasses.replace(legs[-1], records=records)
        stacked = to_host(whole.stacked())
        repair = float(query.problem().repair)
        message = diagnosis.explain(query.times, stacked.error, legs, driver.options, repair)
        details = {"message": message, "planned": whole.planned, "_usage": whole.usage}
        results.append(query.result(stacked, whole.ansatz, driver.options.tol, **details))
    return join_parts(*results) if len(results) == 2 else results[0]
