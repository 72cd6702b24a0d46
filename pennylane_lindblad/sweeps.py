"""Many solves at once, on the workers of a Dask cluster."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from pennylane_lindblad import checks
from pennylane_lindblad.dynamics import density_query, solve
from pennylane_lindblad.errors import brief, import_extra
from pennylane_lindblad.evolution import diagnosis
from pennylane_lindblad.evolution.options import Options
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.result import Result


def sweep(
    models: Iterable[Lindbladian],
    state: Any,
    times: Any,
    observables: Any = (),
    *,
    client: Any = None,
    **options: Any,
) -> list[Result]:
    """Run `solve` for each model, and return the results in order.

    Each model gets its own seed, derived from `seed` and its place in the list, so the results do
    not depend on the number of workers. Warnings are given here, not on the workers.

    Args:
        models: The master equations.
        state: As for `solve`.
        times: As for `solve`.
        observables: As for `solve`.
        client: A `distributed.Client`, which is left running. None solves them here, in turn.
        **options: As for `solve`, except for `checkpoint`.
    """
    if client is not None and not isinstance(client, import_extra("distributed", "dask").Client):
        raise TypeError(f"client must be a distributed.Client, got {brief(client)}.")
    if not (checks.is_collection(models) or isinstance(models, set)):
        raise TypeError(f"models must be a list of Lindbladians, got {brief(models)}.")
    if isinstance(observables, Iterator):  # It would serve only once.
        observables = list(observables)
    jobs = []
    for index, model in enumerate(models):
        checked = Options.read(model, **options)
        density_query(model, state, times, observables)  # Bad input is refused before any run.
        if checked.checkpoint is not None:
            raise ValueError("A sweep's solves cannot share a checkpoint; leave that option out.")
        own = dict(options)
        if checked.seed is not None:
            own["seed"] = int(np.random.SeedSequence([checked.seed, index]).generate_state(1)[0])
        jobs.append(_Job((model, state, times, observables), own))
    if client is None:
        results = [_run(job) for job in jobs]
    else:
        results = client.gather(client.map(_run, jobs, pure=False))
    for index, result in enumerate(results):
        if result.message:
            diagnosis.warn(f"models[{index}]: {result.message}")
    return results


class _Job:
    """The arguments of one solve, in a form that Dask does not look into."""

    def __init__(self, args: tuple[Any, ...], options: dict[str, Any]) -> None:
        self.args, self.options = args, options


def _run(job: _Job) -> Result:
    with diagnosis.quiet():
        return solve(*job.args, **job.options)
