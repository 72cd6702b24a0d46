"""Reading a saved result."""

from __future__ import annotations

from pennylane_lindblad.superstate import storage
from pennylane_lindblad.superstate.result import Result
from pennylane_lindblad.system.inputs import (
    PathLike,
)


def load(path: PathLike) -> Result:
    """Read what a result's `save` wrote. A cut-off, foreign or newer file raises `ValueError`.

    Args:
        path: The file.

    Returns:
        The result, with its values, states and circuits.

    Examples:
        >>> import pennylane as qp
        >>> import pennylane_lindblad as qlb
        >>> model = qlb.Lindbladian(None, qlb.models.decay(1))
        >>> qlb.solve(model, "0", [0, 1], {"z": qp.Z(0)}).save("decay.npz")
        >>> qlb.load("decay.npz").labels
        ('z',)
    """
    return storage.load(path, Result)
