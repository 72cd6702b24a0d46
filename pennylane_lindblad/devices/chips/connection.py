"""Talking to a backend over a connection that may be lost.

A job runs on, and is paid for, whatever happens to the connection. So only the backend's own word
counts as a failure. Anything else is asked again.
"""

import re
import time
from collections.abc import Callable
from typing import Any, TypeVar

PAUSES = (0.5, 1.0, 2.0, 4.0, 8.0, 15.0, 30.0, 60.0, 60.0, 60.0, 60.0)
"""The seconds before each further attempt to reach a backend: five minutes in all."""

_NO_ANSWER = -1
_TOO_MANY_REQUESTS = 429
_FIRST_SERVER_ERROR = 500
"""With the two above, the HTTP statuses in IBM's exceptions that are no verdict on a request."""

_FIRST_INTERNAL_CODE = 9000
"""A failed job with a lower IBM error code is not sent again, as the fault may well be its own."""

Answer = TypeVar("Answer")


class JobFailedError(Exception):
    """The backend says that a job has failed. Users see only its `reason`."""

    def __init__(self, reason: Exception, is_worth_resending: bool) -> None:
        super().__init__(reason)
        self.reason = reason
        self.is_worth_resending = is_worth_resending


def is_outage(error: BaseException | None) -> bool:
    """Whether an exception, or one that it was raised from, comes from a lost connection."""
    while error is not None:
        status = getattr(error, "status_code", None)
        if isinstance(status, int):
            return status in (_NO_ANSWER, _TOO_MANY_REQUESTS) or status >= _FIRST_SERVER_ERROR
        if isinstance(error, OSError):
            return True
        # IBM's client hides the cause with `raise ... from None`.
        hidden = error.__context__ if error.__suppress_context__ else None
        error = error.__cause__ or hidden
    return False


def through_outages(request: Callable[[], Answer]) -> Answer:
    """Repeat a request for as long as the connection is lost, up to the last of the `PAUSES`."""
    for pause in PAUSES:
        try:
            return request()
        except Exception as error:
            if not is_outage(error):
                raise
        time.sleep(pause)
    return request()


def wait_for(job: Any, read: Callable[[Any], Answer]) -> Answer:
    """What is read from a job's result. `JobFailedError` says that the job will give none."""
    pauses = list(PAUSES)
    was_unreadable = False
    while True:
        asked_at = time.monotonic()
        try:
            return read(job.result())
        except Exception as error:
            status = _status(job)
            if status in ("ERROR", "CANCELLED"):
                raise JobFailedError(error, status == "ERROR" and _is_transient(error)) from None
            has_waited_long = time.monotonic() - asked_at > max(PAUSES)
            if has_waited_long and status in ("QUEUED", "RUNNING"):
                # Hours in a queue can have many outages, and each gets the whole patience.
                pauses = list(PAUSES)
            if status == "DONE" and not is_outage(error):
                # A reply may have been cut short, so it is asked for once more.
                if was_unreadable:
                    message = f"The result of job {job.job_id()} is empty or unreadable: {error}"
                    raise JobFailedError(RuntimeError(message), False) from error
                was_unreadable = True
            if not pauses:
                raise
        time.sleep(pauses.pop(0))


def _status(job: Any) -> str:
    """IBM's jobs give a string, and local ones a member of an enumeration."""
    try:
        return str(job.status()).rpartition(".")[2]
    except Exception:
        return "UNKNOWN"


def _is_transient(reason: Exception) -> bool:
    """Whether the same job might succeed another time."""
    if type(reason).__name__ == "RuntimeJobMaxTimeoutError":
        return False
    # Qiskit follows another provider's job from a local thread, which an outage marks as failed.
    if is_outage(reason) or isinstance(reason, MemoryError | TypeError | ValueError):
        return False
    code = re.search(r"Error code (\d+)", str(reason))
    return code is None or int(code[1]) >= _FIRST_INTERNAL_CODE
