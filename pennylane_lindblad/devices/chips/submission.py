"""Getting a job's result while paying for it once, across outages and restarts."""

import functools
import time
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from pennylane_lindblad.devices.chips import connection
from pennylane_lindblad.devices.chips.access import Access
from pennylane_lindblad.devices.chips.journal import Journal, Receipt
from pennylane_lindblad.devices.outcome import Usage

RESENDS = 3
"""How often one call sends a job again after the backend has said that it failed."""

_PENDING: dict[str, Any] = {}
"""This process's unfinished jobs by their ids. A simulator's cannot be found in any other way."""


class Account(Protocol):
    """Where jobs are counted."""

    journal: Journal

    def check_budget(self, cost: Usage) -> None:
        """Raise `BudgetSpent` if this much more is too much."""

    def charge(self, cost: Usage) -> None:
        """Count a job that was sent."""


class Submission(NamedTuple):
    """The way of one job's circuits to a backend and back.

    Attributes:
        access: The backend.
        account: Counts each attempt.
        receipt: What is known of earlier attempts. It is brought up to date at every stage.
        cost: That of one attempt.
        send: Submits the circuits, with a tag if it is given one, and returns the job.
        read: Turns the sampler's result into counts.
    """

    access: Access
    account: Account
    receipt: Receipt
    cost: Usage
    send: Callable[[str | None], Any]
    read: Callable[[Any], Any]

    def result(self) -> Any:
        """The counts. A job is sent only if no earlier one can still give them."""
        for resends in range(RESENDS + 1):
            try:
                return self._await_job()
            except connection.JobFailedError as failure:
                reason = failure.reason
                is_worth_resending = failure.is_worth_resending
            job_id = self.receipt.job_ids[-1]
            _PENDING.pop(job_id, None)
            self.receipt.is_pending = False
            self.account.journal.on_job()
            if not is_worth_resending or resends == RESENDS:
                break
            time.sleep(connection.PAUSES[0])
        reason.add_note(
            f"Job {job_id} has failed, as the last of {len(self.receipt.job_ids)} sent for these "
            "circuits. The same call would send a new one."
        )
        raise reason

    def _await_job(self) -> Any:
        try:
            job = self._pending_job() or self._new_job()
            result = connection.wait_for(job, self.read)
        except BaseException as error:
            if self.receipt.is_pending:
                error.add_note(
                    f"Job {self.receipt.job_ids[-1]} was sent, and its result has not been "
                    "fetched. The same call fetches it, given the same checkpoint."
                )
            raise
        _PENDING.pop(self.receipt.job_ids[-1], None)
        return result

    def _pending_job(self) -> Any:
        """The job that an earlier call sent, or None."""
        if not self.receipt.is_pending:
            return None
        job_id = self.receipt.job_ids[-1]
        if job_id in _PENDING:
            return _PENDING[job_id]
        service = self.access.service
        if service is not None:
            return connection.through_outages(functools.partial(service.job, job_id))
        if not self.access.is_simulator:
            raise RuntimeError(
                f"Backend {self.access.backend.name!r} offers no way to fetch job {job_id} from "
                "another process. To pay for a new job, delete the checkpoint."
            )
        # A simulator's job has ended with its process.
        self.receipt.is_pending = False
        return None

    def _new_job(self) -> Any:
        job = connection.through_outages(self._find_or_send)
        receipt = self.receipt
        job_id = str(job.job_id())
        _PENDING[job_id] = job
        receipt.job_ids.append(job_id)
        receipt.is_pending = True
        receipt.tag = None
        receipt.usage = receipt.usage.plus(self.cost)
        self.account.charge(self.cost)
        self.account.journal.on_job()
        return job

    def _find_or_send(self) -> Any:
        """A request may have arrived although its reply was lost. Its tag then finds the job."""
        receipt = self.receipt
        find = getattr(self.access.service, "jobs", None)
        found = find(job_tags=[receipt.tag]) if find and receipt.tag else []
        if found:
            return found[0]
        self.account.check_budget(self.cost)
        if find and not receipt.tag:
            receipt.tag = f"pennylane-lindblad-{uuid.uuid4().hex}"
        return self.send(receipt.tag)
