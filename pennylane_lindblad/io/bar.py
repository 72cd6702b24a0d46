"""The progress bar."""

import sys

from tqdm import tqdm

_LAYOUT = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"


class Bar:
    """Shows how far a run is: always if `show`, never if it is False, else on long runs."""

    def __init__(self, show: bool | None) -> None:
        self._bar = None
        if show:
            self._bar = tqdm(total=1.0, bar_format=_LAYOUT, delay=0, leave=True)
        elif show is None and _is_watched():
            # A bar that was not asked for appears after three seconds, and is erased at the end.
            self._bar = tqdm(total=1.0, bar_format=_LAYOUT, delay=3, leave=False)

    def show(self, share: float, status: str) -> None:
        """Move the bar on to this share of the work."""
        if self._bar is not None:
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update(max(min(share, 1) - self._bar.n, 0))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _is_watched() -> bool:
    """Whether the output goes to a terminal or a notebook."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(sys.stderr and sys.stderr.isatty())
