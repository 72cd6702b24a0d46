"""Keeping a measurement's jobs, so that the same call does not pay for them again."""

import contextlib
from collections.abc import Iterator
from typing import Any

from pennylane_lindblad.errors import BudgetSpent, warn_user
from pennylane_lindblad.execution.chips import old_journals
from pennylane_lindblad.execution.options import Execution
from pennylane_lindblad.execution.runner import Runner
from pennylane_lindblad.io import archive


def _warn_of_unused_options(runner: Runner, checkpoint: archive.FilePath | None) -> None:
    for name in ("measurement", "shadow_bases", "growth"):
        if getattr(runner.execution, name) != getattr(Execution(), name):
            warn_user(
                f"Execution({name}=...) has no effect here. It is for the A and C of solve.",
                UserWarning,
            )
    if checkpoint is not None and not runner.has_jobs:
        warn_user(
            f"checkpoint has no effect on {runner.device.name!r}. It keeps the jobs that were sent "
            "to a Qiskit backend with shots.",
            UserWarning,
        )


def _journal_in(header: dict[str, Any]) -> str:
    return old_journals.upgraded(header["journal"]) if header["format"] < 4 else header["journal"]


@contextlib.contextmanager
def keeping_jobs(
    runner: Runner, memory: dict[str, str], checkpoint: archive.FilePath | None
) -> Iterator[None]:
    """Offer the runner the jobs of earlier calls, and keep its new ones.

    `memory` holds the jobs of a call that failed, until another call has used them. The file keeps
    them for good, and takes precedence.
    """
    _warn_of_unused_options(runner, checkpoint)
    journal = runner.journal
    journal.load(memory.get("journal", ""))
    if checkpoint is not None:
        file = archive.CheckpointFile(checkpoint, "checkpoint of measure")
        file.read(lambda header, _: journal.load(_journal_in(header)))
        journal.on_job = lambda: file.write({"journal": journal.dump()}, {})
    # Earlier calls have paid for their jobs out of their own budgets.
    runner.prepaid = journal.unused
    runner.usage = runner.prepaid
    try:
        yield
    except BaseException as error:
        memory["journal"] = journal.dump()
        if isinstance(error, BudgetSpent):
            has_sent = runner.usage.jobs > runner.prepaid.jobs
            outcome = "A job failed, and was not sent again," if has_sent else "Nothing was run,"
            raise ValueError(f"{outcome} because {error}.") from None
        finished = [receipt for receipt in journal.used if receipt.counts is not None]
        if finished:
            shots = sum(receipt.usage.shots for receipt in finished)
            error.add_note(
                f"{len(finished)} job(s) with {shots:,} shots have finished. The same call will "
                "not repeat them."
            )
        raise
    if checkpoint is None:
        journal.drop_used()
        memory["journal"] = journal.dump()
    else:
        memory.clear()
