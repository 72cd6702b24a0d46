"""Growing a circuit from a device's own numbers.

Candidates join the circuit at angle zero, where they cost no gate, and the device measures A and C
of that longer circuit. Those hold all that the choice needs, at any number of spins.
"""

import dataclasses
import functools

import numpy as np

from pennylane_lindblad.variational.ansatz import pool as gate_pool
from pennylane_lindblad.variational.ansatz.circuit import Ansatz
from pennylane_lindblad.variational.ansatz.gates import Generator
from pennylane_lindblad.variational.ansatz.pool import Subpool
from pennylane_lindblad.variational.estimator import Geometry
from pennylane_lindblad.variational.methods import noise
from pennylane_lindblad.variational.methods.growth import (
    STALLED,
    Candidate,
    Growth,
    GrowthRequest,
    GrowthResult,
    TangentSpan,
    is_size_limit,
    positions_in,
)

_BATCH = 40
"""Gates that are tried in one measurement, whose cost grows as the square of this."""


@dataclasses.dataclass
class MeasuredGrowth(Growth):
    """Measures a batch of candidates at a time, and inserts those that gain most for each CNOT.

    The batches come from ever wider subpools, until the residual is small enough.
    """

    grows_early = False  # Each gate adds to the cost of all later steps.

    def grow(self, request: GrowthRequest) -> GrowthResult:
        ansatz = request.ansatz
        # The seed differs from one round to the next, and is the same in a resumed run.
        rng = np.random.default_rng(ansatz.num_params)
        for subpool in (None, *self.pool.subpools):
            obstacle = self._no_room(ansatz)
            if obstacle:
                return GrowthResult(ansatz, obstacle)
            candidates = self._candidates(ansatz, subpool, rng)
            if not candidates:
                continue
            trial = gate_pool.insert(ansatz, candidates, request.now)
            tangents, flow, noise_floor = _measure(request, trial)
            present, offered = np.hsplit(tangents, [ansatz.num_params])
            # The residual cannot be told from zero below its noise, nor a gain that is smaller.
            goal = max(request.goal, noise_floor)
            span = TangentSpan(present, flow, request.strength)
            additions: list[Candidate] = []
            if span.residual_norm > goal:
                # Another batch is costly, so gates with a small gain are taken too.
                span, obstacle = self._choose(
                    span, candidates, offered, ansatz, additions, goal, later_gain=0.03
                )
            ansatz = gate_pool.insert(ansatz, additions, request.now)
            if is_size_limit(obstacle):
                return GrowthResult(ansatz, obstacle)
            if span.residual_norm <= goal:
                return GrowthResult(ansatz, None)
        return GrowthResult(ansatz, STALLED)

    def _no_room(self, ansatz: Ansatz) -> str | None:
        """The budget that even the cheapest gate would pass. Then nothing needs measuring."""
        cheapest = min(self.pool.layer, key=gate_pool.cnots)
        return self.over_budget(ansatz, [(len(ansatz.rotations), cheapest)])

    def _candidates(
        self, ansatz: Ansatz, subpool: Subpool | None, rng: np.random.Generator
    ) -> list[Candidate]:
        """The cheapest gates at the end of the circuit, or gates of a subpool at random places."""
        if subpool is None:
            return [(len(ansatz.rotations), group) for group in self._cheapest]
        places = positions_in(ansatz, 8)
        candidates: dict[Candidate, None] = {}
        for _ in range(25 * _BATCH):  # Under a symmetry, few of the draws can be used.
            support = subpool.supports[rng.integers(len(subpool.supports))]
            # Half of the letters are I, which makes cheap gates the likeliest.
            letters = rng.choice(list("IIIXYZ"), (len(support), 2)).tolist()
            generator, _ = Generator.ordered(dict(zip(support, map(tuple, letters), strict=True)))
            if generator.left == generator.right:
                continue
            group = self.pool.usable_group(generator, subpool)
            if group:
                candidates[int(rng.choice(places)), group] = None
            if len(candidates) == _BATCH:
                break
        return list(candidates)

    @functools.cached_property
    def _cheapest(self) -> list[gate_pool.Group]:
        """A batch of the model's own gates and others on coupled pairs, each with its images."""
        others = map(self.pool.orbit, self.pool.pair_generators())
        groups = dict.fromkeys([*self.pool.layer, *others])
        usable = [group for group in groups if group and gate_pool.commute(group)]
        return usable[: max(_BATCH, len(self.pool.layer))]


def _measure(request: GrowthRequest, trial: Ansatz) -> tuple[np.ndarray, np.ndarray, float]:
    """Vectors T and b with the inner products measured on `trial`, and the noise of a residual.

    They are the columns of a root of the Gram matrix, so the simulator's ranking applies to them.
    """
    estimator = request.estimator.with_ansatz(trial)
    params = estimator.padded(request.params[: request.ansatz.num_params])
    active = estimator.padded(np.ones(trial.num_params, bool))
    sample = estimator.sampled_geometry(params, request.amplitudes, active, noise.REPLICAS)
    values, vectors = np.linalg.eigh(_gram_matrix(sample.geometry, trial.num_params))
    # Noise spreads the eigenvalues of the null space evenly about zero.
    is_signal = values > max(-values[0], 0)
    columns = (vectors[:, is_signal] * np.sqrt(values[is_signal])).T
    noise_floor = 0.0
    if sample.replicas is not None:
        noise_floor = float(np.sqrt(np.std(sample.replicas.variance)))
    return columns[:, :-1], columns[:, -1], noise_floor


def _gram_matrix(geometry: Geometry, size: int) -> np.ndarray:
    """The inner products of the first `size` tangents and b, which comes last."""
    metric = np.asarray(geometry.metric)[:size, :size]
    force = np.asarray(geometry.force)[:size]
    return np.block([[metric, force[:, None]], [force, np.asarray(geometry.variance)]])
