"""The results of finished jobs, kept until the work that they belong to is safe."""

import json
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from pennylane_lindblad.devices.outcome import Usage


class Receipt(NamedTuple):
    """A finished job.

    Attributes:
        key: A digest of its circuits.
        usage: What it cost.
        counts: For each circuit, how often each string of bits was read. Bit 0 comes last.
        qubits: For each circuit, the qubit of each bit.
        size: The most qubits, two-qubit gates and depth among its compiled circuits.
        lasts: Whether it is still needed after its step, as the start of the next one.
    """

    key: str
    usage: Usage
    counts: list[dict[str, int]]
    qubits: list[list[int]]
    size: tuple[int, int, int]
    lasts: bool


class Journal:
    """A resumed run asks for the same jobs as the interrupted one did, and gets their receipts.

    Attributes:
        on_job: Is called after each job that was paid for.
    """

    def __init__(self) -> None:
        self.on_job: Callable[[], None] = lambda: None
        self._earlier: list[Receipt] = []
        self._current: list[Receipt] = []
        self._unused: list[Receipt] = []
        self._unused_earlier: list[Receipt] = []

    def __bool__(self) -> bool:
        """Whether it has receipts to give."""
        return bool(self._unused or self._unused_earlier)

    @property
    def unused(self) -> Usage:
        """The jobs that are paid for and counted, but that the run has not yet come to."""
        return Usage().plus(*(receipt.usage for receipt in self._unused))

    def has(self, key: str) -> bool:
        """Whether `take` would find it."""
        return any(receipt.key == key for receipt in self._unused + self._unused_earlier)

    def take(self, key: str) -> Receipt | None:
        """A receipt from before the interruption. Each is given once."""
        for unused in self._unused, self._unused_earlier:
            for index, receipt in enumerate(unused):
                if receipt.key == key:
                    return unused.pop(index)
        return None

    def add(self, receipt: Receipt) -> None:
        """Keep a new one."""
        self._current.append(receipt)
        self.on_job()

    def settle(self) -> None:
        """A step or a time is done, so its jobs will not be asked for again, unless they last."""
        if lasting := [receipt for receipt in self._current if receipt.lasts]:
            self._earlier, self._unused_earlier = lasting, []
        self._current, self._unused = [], []

    def dump(self) -> str:
        """The receipts as JSON, or nothing if there are none."""
        return json.dumps([self._earlier, self._current]) if self._earlier or self._current else ""

    def load(self, text: str) -> None:
        """Take up what `dump` gave."""
        self._earlier, self._current = map(_receipts, json.loads(text or "[[], []]"))
        self._unused, self._unused_earlier = list(self._current), list(self._earlier)


def _receipts(items: Iterable[Any]) -> list[Receipt]:
    return [Receipt(key, Usage(*usage), *rest) for key, usage, *rest in items]
