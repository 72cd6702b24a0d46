"""A record of the jobs that were sent, kept until the step that they belong to is done."""

import dataclasses
import json
from collections.abc import Callable, Iterable
from typing import Any

from pennylane_lindblad.execution.outcome import Usage


@dataclasses.dataclass(eq=False)
class Receipt:
    """One job's circuits, from the first attempt to send them until their counts are in.

    Attributes:
        key: A digest of the circuits.
        usage: What they cost, over all attempts.
        counts: For each circuit, how often each string of bits was read. Bit 0 comes last.
        qubits: For each circuit, the qubit of each bit.
        size: The most qubits, two-qubit gates and depth among the compiled circuits.
        lasts: Whether it is still needed after its step, as the start of the next one.
        job_ids: The backend's id for each attempt.
        is_pending: Whether the last attempt has neither failed nor been fetched.
        tag: Marks an attempt whose id has not come back, so that it can be looked up.
    """

    key: str
    usage: Usage = Usage()
    counts: list[dict[str, int]] | None = None
    qubits: list[list[int]] = dataclasses.field(default_factory=list)
    size: tuple[int, int, int] = (0, 0, 0)
    lasts: bool = False
    job_ids: list[str] = dataclasses.field(default_factory=list)
    is_pending: bool = False
    tag: str | None = None

    @property
    def is_paid(self) -> bool:
        """Whether the counts can be had without another job."""
        return self.counts is not None or self.is_pending


class Journal:
    """A resumed run asks for the same jobs as the interrupted one did, and gets their receipts.

    Attributes:
        on_job: Is called whenever a receipt has changed, to write the checkpoint.
    """

    def __init__(self) -> None:
        self.on_job: Callable[[], None] = lambda: None
        # The receipts that last from an earlier step, and those of the step under way.
        self._earlier: list[Receipt] = []
        self._current: list[Receipt] = []
        # Those among them that were loaded, and that the run has not yet asked for.
        self._unused: list[Receipt] = []
        self._unused_earlier: list[Receipt] = []

    def __bool__(self) -> bool:
        """Whether any loaded receipt has not been asked for yet."""
        return bool(self._unused or self._unused_earlier)

    @property
    def unused(self) -> Usage:
        """The jobs from before the interruption that the run has not yet come to."""
        return Usage().plus(*(receipt.usage for receipt in self._unused))

    @property
    def used(self) -> list[Receipt]:
        """The receipts that the run has come to since `settle`."""
        return [receipt for receipt in self._current if receipt not in self._unused]

    @property
    def offered_keys(self) -> set[str]:
        """Those of the loaded receipts that have not been asked for yet."""
        return {receipt.key for receipt in self._unused + self._unused_earlier}

    def is_paid(self, key: str) -> bool:
        """Whether `receipt_for` would give one that needs no further job."""
        offered = self._unused + self._unused_earlier
        return any(receipt.key == key and receipt.is_paid for receipt in offered)

    def receipt_for(self, key: str, lasts: bool) -> Receipt:
        """The receipt from before the interruption, which is given once, or else a new one."""
        for unused in self._unused, self._unused_earlier:
            for receipt in unused:
                if receipt.key == key:
                    unused.remove(receipt)
                    return receipt
        self._current.append(Receipt(key, lasts=lasts))
        return self._current[-1]

    def settle(self) -> None:
        """A step or a time is done, so its jobs will not be asked for again, unless they last."""
        lasting = [receipt for receipt in self._current if receipt.lasts]
        if lasting:
            self._earlier = lasting
            self._unused_earlier = []
        self._current = []
        self._unused = []

    def drop_used(self) -> None:
        """Keep only the receipts that the run never asked for."""
        self._current = list(self._unused)

    def offer(self, receipts: Iterable[Receipt]) -> None:
        """Keep the receipts of an earlier run too, for a run that asks for their jobs again."""
        self._current += receipts

    def dump(self) -> str:
        """The receipts as JSON, or nothing if there are none."""
        if not (self._earlier or self._current):
            return ""
        both = {"earlier": self._earlier, "current": self._current}
        return json.dumps(
            {name: list(map(_described, receipts)) for name, receipts in both.items()}
        )

    def load(self, text: str) -> None:
        """Read the text of `dump`."""
        both = json.loads(text) if text else {"earlier": [], "current": []}
        self._earlier = list(map(_rebuilt, both["earlier"]))
        self._current = list(map(_rebuilt, both["current"]))
        self._unused = list(self._current)
        self._unused_earlier = list(self._earlier)


def _described(receipt: Receipt) -> dict[str, Any]:
    """These keys are a part of the format of checkpoints."""
    return {
        "key": receipt.key,
        "usage": receipt.usage.described(),
        "counts": receipt.counts,
        "qubits": receipt.qubits,
        "size": receipt.size,
        "lasts": receipt.lasts,
        "job ids": receipt.job_ids,
        "pending": receipt.is_pending,
        "tag": receipt.tag,
    }


def _rebuilt(job: dict[str, Any]) -> Receipt:
    return Receipt(
        key=job["key"],
        usage=Usage.rebuilt(job["usage"]),
        counts=job["counts"],
        qubits=job["qubits"],
        size=job["size"],
        lasts=job["lasts"],
        job_ids=job["job ids"],
        is_pending=job["pending"],
        tag=job["tag"],
    )
