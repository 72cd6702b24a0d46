"""The progress bar."""

import sys

from tqdm import tqdm


class Bar:
    """Shows how far a run is: always if `show`, never if it is False, else on long runs."""

    def __init__(self, show: bool | None) -> None:
        self._bar = None
        if show or (show is None and _is_watched()):
            layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
            self._bar = tqdm(total=1.0, bar_format=layout, delay=0 if show else 3, leave=bool(show))

    def show(self, share: float, status: str) -> None:
        """Move the bar on to this share of the work."""
        if self._bar is not None:
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update(max(min(share, 1) - self._bar.n, 0))

    def close(self) -> None:
        """Give the line back."""
        if self._bar is not None:
            self._bar.close()


def _is_watched() -> bool:
    """Whether the output goes to a terminal or a notebook."""
    return type(sys.stderr).__module__.startswith("ipykernel") or bool(
        sys.stderr and sys.stderr.isatty()
    )
