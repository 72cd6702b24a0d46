"""The progress bar."""

import sys

from tqdm import tqdm

from pennylane_lindblad.evolution.problem import Progress


class Bar:
    """Shows a run's progress: always if `show`, never if it is False, else on long solves."""

    def __init__(self, duration: float, show: bool | None) -> None:
        self._duration = duration
        self._bar = None
        if show or (show is None and _is_watched()):
            layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
            self._bar = tqdm(total=1.0, bar_format=layout, delay=0 if show else 3, leave=bool(show))

    def update(self, progress: Progress) -> None:
        """Move the bar to where the run is."""
        if self._bar is not None:
            status = f"{progress.ansatz.num_params} parameters, error {progress.ledger.error():.1e}"
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update((progress.now / self._duration if self._duration else 1) - self._bar.n)

    def close(self) -> None:
        """Give the line back."""
        if self._bar is not None:
            self._bar.close()


def _is_watched() -> bool:
    """Whether the output goes to a terminal or a notebook."""
    return type(sys.stderr).__module__.startswith("ipykernel") or bool(
        sys.stderr and sys.stderr.isatty()
    )
