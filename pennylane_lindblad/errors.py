"""The warning and the exceptions of the package."""

import importlib
from types import ModuleType


class AccuracyWarning(UserWarning):
    """The result may be further from the exact solution than `tol`."""


class BudgetSpent(Exception):  # noqa: N818 (a signal to stop, never seen by users)
    """The next batch would pass the budget of circuits or shots. The text says which."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs the optional package {module!r}. From the pennylane-lindblad checkout, "
            f'install it with: pip install ".[{extra}]"'
        ) from error
