"""Choosing the gates to add when a circuit can no longer follow the equation.

With r = b − Tθ' the residual of McLachlan's equation, a gate with the tangent u lowers |r|² by

    (r · u)² / |u⊥|²,

where u⊥ is the part of u outside the span of T. Gates are taken greedily by that gain for each
CNOT.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.superstate.ansatz import pool as gate_pool
from pennylane_lindblad.superstate.ansatz.circuit import IDLE, Ansatz
from pennylane_lindblad.superstate.ansatz.layers import Group
from pennylane_lindblad.superstate.ansatz.pool import Pool, Subpool
from pennylane_lindblad.superstate.ansatz.synthesis import circuit_cost
from pennylane_lindblad.superstate.estimator import Estimator
from pennylane_lindblad.superstate.simulator.estimator import Simulator
from pennylane_lindblad.superstate.simulator.gate_scores import GateScores
from pennylane_lindblad.system.algebra.superstate import Superstate

Candidate = tuple[int, Group]
"""A position among the rotations, and gates that could be inserted there with a new parameter."""

STALLED = "no gate in the pool lowers the residual"

_PARAMETER_COST = 2
"""What a parameter costs, in CNOTs, besides its gates."""

_GOOD_GAIN = 0.1
"""A subpool has stalled when its best gate removes less than this share of |r|²."""

_LEAST_GAIN = 0.01
"""No gate is added that removes less than this share."""

_GAIN_RIDGE = 1e-2
"""Added to |u⊥|², so that gates whose new direction is faint rank low."""

# These bound the work and the memory of one round of scoring.

_POSITIONS = 12
"""The places in the circuit at which gates are tried."""

_FEW_POSITIONS = 3
"""The same for gates on `_WIDE_GATE` sites, or a state of `_LARGE_STATE` amplitudes."""

_WIDE_GATE = 4
_LARGE_STATE = 4**8

_BEST_PER_PLACE = 24
"""The gates that are kept for each position and set of sites."""

_CANDIDATES = 62
"""The most gates whose tangents are taken. They fill two of the simulator's lanes."""

_TANGENT_ENTRIES = 2**25
"""The most numbers in those tangents."""

# These say when whole layers are added, and not single gates.

_FEW_SPINS = 4
"""Up to this many spins single gates gain enough, and a run never starts again."""

_PATIENCE = 8
"""Single gates to try before more layers are."""

_FAR_FROM_GOAL = 2
"""The residual, over its goal, from which a new start is worth its cost."""

_RESTART_FACTOR = 2.25
_LEAST_RESTART_FACTOR = 1.4
"""A new start multiplies the layers by the first if it can, and at least by the second."""

_RESTART_PARAMETER_SHARE = 0.7
"""The share of `max_params` that its layers may take. The rest is left for single gates."""

_DEEPENING_FACTOR = 1.3
"""The factor on the layers in a search for a steady state, which need not start again."""


def is_budget(obstacle: str | None) -> bool:
    """Whether a limit stopped growth. A stall may pass, but a limit holds for the whole run."""
    return obstacle not in (None, STALLED)


class GrowthRequest(NamedTuple):
    """Where a run has fallen behind, and how far its residual should be lowered.

    Attributes:
        estimator: The source of all numbers.
        ansatz: The circuit so far.
        params: Its parameters, padded for the estimator.
        amplitudes: Those of the Liouvillian.
        goal: The residual to reach.
        now: The time from which the new parameters may move.
        strength: Tikhonov's λ.
    """

    estimator: Estimator
    ansatz: Ansatz
    params: np.ndarray
    amplitudes: np.ndarray
    goal: float
    now: float
    strength: float


class GrowthResult(NamedTuple):
    """A circuit after growth, and why it falls short of the goal, if it does."""

    ansatz: Ansatz
    obstacle: str | None


class NeedsLayers(Exception):  # noqa: N818 (a signal to start again, never seen by users)
    """Single gates cost more than a new run from `ansatz`, which has more layers."""

    def __init__(self, ansatz: Ansatz) -> None:
        self.ansatz = ansatz


class Outgrown(Exception):  # noqa: N818 (a signal to start again, never seen by users)
    """The circuit has grown longer than bricks that can follow any state."""


@dataclasses.dataclass
class Growth:
    """Inserts gates at angle zero, so the state does not jump, by their gain for each CNOT.

    Attributes:
        may_deepen: Whether `grow` may raise `NeedsLayers`.
        ceiling: The CNOTs of a brick circuit that could take over. Past them `Outgrown` is raised.
        layers: The layers of the circuit that the run started from.
    """

    pool: Pool
    state: Superstate
    max_params: int
    max_cnots: int | None
    may_deepen: bool = False
    layers: int = 0
    ceiling: float = np.inf

    def grow(self, request: GrowthRequest) -> GrowthResult:
        """Add gates until McLachlan's residual is below the goal."""
        estimator, ansatz, params, amplitudes, goal, now, strength = request
        assert isinstance(estimator, Simulator)
        final, tangents, flow = map(np.asarray, estimator.vectors(params, amplitudes))
        scores = GateScores(estimator.circuit, ansatz, params, final)
        grown = self.towards(flow, scores, ansatz, tangents, goal, now, strength)
        moving = np.ones(grown.ansatz.num_params, bool)
        moving[: ansatz.num_params] = np.abs(params[: ansatz.num_params]) > IDLE
        if gate_pool.rough_cnots(grown.ansatz.restricted(moving)) > self.ceiling:
            raise Outgrown
        return grown

    def towards(
        self,
        direction: np.ndarray,
        scores: GateScores,
        ansatz: Ansatz,
        tangents: np.ndarray,
        goal: float,
        start: float,
        strength: float,
    ) -> GrowthResult:
        """Add gates until the tangents span `direction`, but for a part of length `goal`."""
        span = TangentSpan(tangents[:, : ansatz.num_params], direction, strength)
        additions: list[Candidate] = []
        obstacle = None
        while span.residual_norm > goal and obstacle is None:
            self._consider_layers(ansatz.num_params + len(additions), span.residual_norm / goal)
            candidates, columns = self._offer(scores, ansatz, span)
            span, obstacle = self._choose(span, candidates, columns, ansatz, additions, goal)
        if additions:
            ansatz = gate_pool.insert(ansatz, additions, start)
        return GrowthResult(ansatz, obstacle)

    def _choose(
        self,
        span: "TangentSpan",
        candidates: list[Candidate],
        columns: np.ndarray,
        ansatz: Ansatz,
        additions: list[Candidate],
        goal: float,
        later_gain: float = _GOOD_GAIN,
    ) -> tuple["TangentSpan", str | None]:
        """Move the best candidates to `additions`, and say what stood in the way of the first.

        After the first, each must remove the share `later_gain` of what is left of |r|².
        """
        costs = np.array([gate_pool.cnots(group) + _PARAMETER_COST for _, group in candidates])
        obstacle: str | None = STALLED
        least = _LEAST_GAIN
        while candidates and span.residual_norm > goal:
            gains = span.gains(columns)
            is_good_enough = gains >= min(least, gains.max())
            best = np.argmax(np.where(is_good_enough, gains / costs, 0))
            if gains[best] < least:
                break
            if obstacle := self._over_budget(ansatz, [*additions, candidates[best]]):
                break
            additions.append(candidates[best])
            span = span.extended(columns[:, best])
            columns[:, best] = 0
            least = later_gain
        return span, obstacle

    def first_circuit(self, total_angle: float, most: int) -> Ansatz:
        """The model's own layers, as many as suit the run and the budgets allow."""
        for count in range(min(self.pool.layers_for(total_angle), most), -1, -1):
            ansatz = self.pool.layered(count)
            if not self._over_budget(ansatz, []):
                self.layers = count
                return ansatz
        return Ansatz(self.pool.num_spins, (), ())

    def deeper(self, ansatz: Ansatz) -> Ansatz | None:
        """More of the model's layers, if `ansatz` has nothing else and they can add directions."""
        count = min(round(_DEEPENING_FACTOR * self.layers + 0.5), self.pool.layers_for(np.inf))
        if count <= self.layers or ansatz != self.pool.layered(self.layers):
            return None
        deeper = self.pool.layered(count)
        if deeper == ansatz or self._over_budget(deeper, []):
            return None
        self.layers = count
        return deeper

    def _consider_layers(self, num_params: int, excess: float) -> None:
        """On many spins a new gate removes little, while layers bring many directions at once."""
        if not self.may_deepen or self.pool.num_spins <= _FEW_SPINS or excess < _FAR_FROM_GOAL:
            return
        added = num_params - self.pool.layered(self.layers).num_params
        if added < _PATIENCE or not self.pool.couplings:
            return
        count = min(round(_RESTART_FACTOR * self.layers), self.pool.layers_for(np.inf))
        if count == 0 or count < _LEAST_RESTART_FACTOR * self.layers:
            return
        deeper = self.pool.layered(count)
        leaves_room = deeper.num_params <= _RESTART_PARAMETER_SHARE * self.max_params
        if leaves_room and not self._over_budget(deeper, []):
            self.layers = count
            raise NeedsLayers(deeper)

    def _over_budget(self, ansatz: Ansatz, additions: list[Candidate]) -> str | None:
        """Which budget the circuit would pass with these additions, if any."""
        if ansatz.num_params + len(additions) > self.max_params:
            return f"the budget of {self.max_params} parameters is spent (raise max_params)"
        if self.max_cnots is not None:
            longer = gate_pool.insert(ansatz, additions, 0.0)
            # At special angles, such as zero, some gates would take fewer CNOTs.
            generic = np.random.default_rng(0).uniform(0.1, 0.4, longer.num_params)
            if circuit_cost(longer, self.state, generic)[0] > self.max_cnots:
                return "the budget of CNOTs is spent (raise max_cnots)"
        return None

    def _offer(
        self, scores: GateScores, ansatz: Ansatz, span: "TangentSpan"
    ) -> tuple[list[Candidate], np.ndarray]:
        """Promising gates and their tangents, from a pool that widens until one gains enough."""
        candidates: list[Candidate] = []
        columns = np.zeros((len(span.residual), 0))
        for subpool in self.pool.subpools:
            if shortlist := self._shortlist(scores, ansatz, span.residual, subpool):
                candidates += shortlist
                columns = np.hstack([columns, scores.tangents(shortlist)])
                if span.gains(columns).max() >= _GOOD_GAIN:
                    break
        return candidates, columns

    def _shortlist(
        self, scores: GateScores, ansatz: Ansatz, residual: np.ndarray, subpool: Subpool
    ) -> list[Candidate]:
        is_costly = max(map(len, subpool.supports)) >= _WIDE_GATE or len(residual) >= _LARGE_STATE
        positions = positions_in(ansatz, _FEW_POSITIONS if is_costly else _POSITIONS)
        size = min(_CANDIDATES, _TANGENT_ENTRIES // len(residual))
        ranked = scores.best_overlaps(residual, positions, subpool.supports, _BEST_PER_PLACE)
        shortlist: dict[Candidate, None] = {}
        for position, generator in ranked:
            if group := self.pool.usable_group(generator, subpool):
                shortlist[position, group] = None
                if len(shortlist) == size:
                    break
        return list(shortlist)


def positions_in(ansatz: Ansatz, count: int) -> list[int]:
    """Evenly spread places between parameters, that split no site gate. The end is one of them."""
    places = [0]
    for index, (before, after) in enumerate(itertools.pairwise(ansatz.plain_rotations), 1):
        are_site_gates = len(before.sites) + len(after.sites) <= 2
        if before.param != after.param and not are_site_gates:
            places.append(index)
    places.append(len(ansatz.rotations))
    return [places[k] for k in np.linspace(len(places) - 1, 0, count).round().astype(int)]


class TangentSpan:
    """The span of the tangents T, as far as Tikhonov's filter lets it be used.

    Attributes:
        residual: The part r of b that the solution of McLachlan's equation leaves over.
        residual_norm: |r|.
    """

    def __init__(self, tangents: np.ndarray, flow: np.ndarray, strength: float) -> None:
        self._tangents = tangents
        self._flow = flow
        self._strength = strength
        values, vectors = np.linalg.eigh(tangents.T @ tangents)
        # W, for which WWᵀ is the filtered inverse σ/(σ² + λ²) of TᵀT.
        self._whiten = vectors * np.sqrt(np.abs(values) / (values**2 + strength**2))
        self.residual = flow - tangents @ (self._whiten @ (flow @ tangents @ self._whiten))
        self.residual_norm = float(np.linalg.norm(self.residual))

    def gains(self, columns: np.ndarray) -> np.ndarray:
        """The share of |r|² that each new tangent would remove."""
        inside = ((self._whiten.T @ (self._tangents.T @ columns)) ** 2).sum(axis=0)
        outside = np.abs((columns**2).sum(axis=0) - inside)
        return (self.residual / self.residual_norm @ columns) ** 2 / (outside + _GAIN_RIDGE)

    def extended(self, column: np.ndarray) -> "TangentSpan":
        """The span with one more tangent."""
        return TangentSpan(np.column_stack([self._tangents, column]), self._flow, self._strength)
