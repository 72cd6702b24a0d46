"""An ansatz as data: the one description behind the simulator, the templates and the tests."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from pennylane_lindblad.superstate.ansatz.gates import Damping, Rotation
from pennylane_lindblad.utils import limits


class Block(NamedTuple):
    """Rotations that act as one gate: a run on a single site, or one rotation on several."""

    sites: tuple[int, ...]
    rotations: tuple[Rotation, ...]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Ansatz:
    """A parametrised real circuit on the superstate of `num_spins` spins.

    Get one from `TrotterAnsatz` or as `result.ansatz`. At zero parameters it is the identity.

    Attributes:
        num_spins: N. The circuit has 2N wires.
        rotations: The gates, in the order in which they act. Several may share a parameter.
        starts: For each parameter, how long after `times[0]` it may begin to move. One that
            never may is held at 1, and makes the fixed gates around a circuit on fewer spins.
        dampings: The classically computed first layer, which acts before the rotations.
    """

    num_spins: int
    rotations: tuple[Rotation, ...]
    starts: tuple[float, ...]
    dampings: tuple[Damping, ...] = ()

    def __post_init__(self) -> None:
        advice = "Use fewer layers."
        limits.check_limit(self.num_params, limits.PARAMETERS, "ansatz has {} parameters", advice)
        limits.check_limit(len(self.rotations), limits.GATES, "ansatz has {} gates", advice)

    @property
    def num_params(self) -> int:
        """The number of parameters."""
        return len(self.starts)

    @property
    def origin(self) -> np.ndarray:
        """The parameters from which a solve starts. There too the circuit is the identity."""
        return np.isinf(self.starts).astype(float)

    @functools.cached_property
    def blocks(self) -> tuple[Block, ...]:
        """The rotations, with those on one site fused until a coupling touches that site."""
        runs: list[list[Rotation]] = []
        open_run: dict[int, list[Rotation]] = {}
        for rotation in self.rotations:
            sites = rotation.generator.sites
            if len(sites) == 1 and sites[0] in open_run:
                open_run[sites[0]].append(rotation)
                continue
            runs.append([rotation])
            for site in sites:
                open_run.pop(site, None)
            if len(sites) == 1:
                open_run[sites[0]] = runs[-1]
        return tuple(Block(run[0].generator.sites, tuple(run)) for run in runs)

    def all_at_once(self) -> "Ansatz":
        """The same circuit with every parameter free from the start."""
        starts = tuple(start if start == np.inf else 0.0 for start in self.starts)
        return Ansatz(self.num_spins, self.rotations, starts, self.dampings)

    def restricted(self, keep: np.ndarray) -> "Ansatz":
        """The circuit of the parameters where `keep` is true, numbered anew."""
        number = (np.cumsum(keep) - 1).tolist()
        return Ansatz(
            self.num_spins,
            tuple(
                gate._replace(param=number[gate.param])
                for gate in self.rotations
                if keep[gate.param]
            ),
            tuple(start for start, kept in zip(self.starts, keep, strict=True) if kept),
            tuple(
                gate._replace(param=number[gate.param])
                for gate in self.dampings
                if keep[gate.param]
            ),
        )

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[object, ...]:
        return self.num_spins, self.rotations, self.starts, self.dampings

    def __hash__(self) -> int:
        return self._hash

    def __getstate__(self) -> dict[str, object]:
        # A cached hash of strings would be wrong in another process.
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Ansatz) and self._key() == other._key())

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(spins={self.num_spins}, parameters={self.num_params}, "
            f"gates={len(self.blocks)})"
        )
