"""What comes back from a device, and what it cost."""

from typing import Any, NamedTuple


class Outcome(NamedTuple):
    """What a circuit returned: probabilities, samples or expectation values.

    Mitigation mixes several runs. Their sampling variance is `gain` times that of `spread`.
    """

    result: Any
    spread: Any = None
    gain: float = 1.0


class Usage(NamedTuple):
    """What has been executed on a device."""

    circuits: int = 0
    shots: int = 0
