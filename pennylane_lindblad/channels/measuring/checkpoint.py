"""Keeping a measurement's finished jobs, so that the same call does not pay for them again."""

import contextlib
from collections.abc import Iterator

from pennylane_lindblad.devices.runner import Runner
from pennylane_lindblad.output import archive

_KIND, _FORMAT = "checkpoint of measure", 2


@contextlib.contextmanager
def kept(
    runner: Runner, memory: dict[str, str], checkpoint: archive.FilePath | None
) -> Iterator[None]:
    """Offer the runner the jobs of earlier calls, and keep its new ones.

    `memory` holds them until a call succeeds. The file, which holds them for good, comes first.
    """
    journal = runner.journal
    journal.load(memory.get("journal", ""))
    if checkpoint is not None:
        path = archive.read_path(checkpoint, "checkpoint")
        archive.check_writable(path, "checkpoint")
        if archive.has_contents(path):
            with archive.opened(path, _KIND, "checkpoint") as (header, _):
                journal.load(header["journal"])
        journal.on_job = lambda: archive.write(
            path, _KIND, _FORMAT, {"journal": journal.dump()}, {}
        )
    # The jobs on offer count as done, as in a resumed solve, unless this batch never asks for them.
    runner.usage = journal.unused
    try:
        yield
    except BaseException as error:
        if text := journal.dump():
            memory["journal"] = text
            error.add_note(
                f"{runner.usage.jobs} job(s) with {runner.usage.shots:,} shots have finished. The "
                "same call will not repeat them."
            )
        raise
    memory.clear()
