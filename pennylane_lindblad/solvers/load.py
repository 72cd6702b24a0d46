"""Reading a saved result."""

from __future__ import annotations

from pennylane_lindblad.channels import result as compressed
from pennylane_lindblad.channels import trotter_result
from pennylane_lindblad.channels.measuring import result as measured
from pennylane_lindblad.channels.measuring.result import MeasuredResult
from pennylane_lindblad.channels.result import CompressedResult
from pennylane_lindblad.channels.trotter_result import TrotterResult
from pennylane_lindblad.output import archive
from pennylane_lindblad.superstate import storage
from pennylane_lindblad.superstate.result import Result
from pennylane_lindblad.system.reading.inputs import PathLike


def load(path: PathLike) -> Result | CompressedResult | TrotterResult | MeasuredResult:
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
    with archive.opened(archive.read_path(path, "path"), "result", "path") as (header, arrays):
        if header["kind"] == "result":
            return storage.rebuild(header, arrays, "", Result)
        if header["kind"] == trotter_result.KIND:
            return trotter_result.rebuild(header, arrays)
        if header["kind"] == measured.KIND:
            return measured.rebuild(header, arrays)
        return compressed.rebuild(header, arrays)
