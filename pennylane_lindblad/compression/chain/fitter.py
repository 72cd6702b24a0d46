"""The fit of each time on a chain: its target, its search, and the check of the result.

The cutoffs and the shares of `tol` are empirical.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.circuits import preparation
from pennylane_lindblad.circuits.blocks import Block, Circuit
from pennylane_lindblad.circuits.mps.expectations import Expectations, bloch_vectors
from pennylane_lindblad.circuits.mps.line import WINDOW, Chain
from pennylane_lindblad.circuits.mps.sweeps import Accuracy, examine
from pennylane_lindblad.circuits.preparation import PreparedState
from pennylane_lindblad.circuits.steps.splitting import Splitting
from pennylane_lindblad.compression.chain.engine import ChainEngine
from pennylane_lindblad.compression.chain.search import search_chain, search_steady
from pennylane_lindblad.compression.chain.steady import SteadyChainTarget, is_damped_everywhere
from pennylane_lindblad.compression.chain.target import ChainTarget
from pennylane_lindblad.compression.chain.uniform import ShortenedChain
from pennylane_lindblad.compression.fitting.engine import Fit
from pennylane_lindblad.compression.fitting.search import Search
from pennylane_lindblad.compression.fitting.starts import product_start, product_state
from pennylane_lindblad.compression.request import CompressRequest, Entry, Tools
from pennylane_lindblad.model.algebra import pauli
from pennylane_lindblad.model.algebra.superstate import Superstate
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.limits import LARGEST_ERROR


class _Target(NamedTuple):
    """The target of the whole chain, the accuracy that it took, and that of the shortened one."""

    values: Expectations
    accuracy: Accuracy
    shortened: Expectations | None


def starting_circuit(state: Superstate | PreparedState, chain: Chain) -> Circuit:
    """The exact preparation of a state. One that is too deep to be fitted is refused."""
    # That is half of the two-spin blocks that the engine has room for.
    most_bonds = 32 * len(chain.order)
    advice = "Give the state as a shallow circuit of gates between near spins."
    if isinstance(state, PreparedState):
        blocks = state.blocks
    else:
        mixtures = preparation.mixtures_of(state)
        cnots = sum(mixture.rough_cnots for mixture in mixtures)
        limits.check_limit(cnots, most_bonds, "The state takes about {} CNOTs", advice)
        blocks = tuple(preparation.product_of(mixtures))
    # A gate between distant spins is simulated by swaps across each bond between them.
    num_bonds = sum(span - 1 for span in chain.spans(block.sites for block in blocks))
    limits.check_limit(num_bonds, most_bonds, "The state's gates cross {} bonds", advice)
    return Circuit(blocks)


def _has_long_correlations(blocks: Sequence[Block], chain: Chain) -> bool:
    """Whether the past light cone of any spin is long, as it is in a GHZ state."""
    cones = [{place} for place in range(len(chain.order))]
    place_of = chain.places()
    for block in blocks:
        places = [place_of[site] for site in block.sites]
        joint = set().union(*(cones[place] for place in places))
        _, length = chain.run_of(joint)
        # A light cone of four spins lies within the least margin of an unrolled ring.
        if length > 4:
            return True
        for place in places:
            cones[place] = joint
    return False


class ChainFitter:
    """See `request.Fitter`."""

    def __init__(self, request: CompressRequest, chain: Chain, start: Circuit) -> None:
        self._request = request
        terms = request.terms
        request.check_rotation_angle(limits.CHAIN_ROTATION_ANGLE)
        self.chain = chain._replace(
            has_long_correlations=_has_long_correlations(start.blocks, chain)
        )
        self._start = start

        # The distinct words of all observables, and for each observable the indices of its own.
        codes = [op.codes for op in request.observables]
        words = np.concatenate([np.zeros((0, terms.num_spins), np.uint8), *codes])
        distinct, indices = pauli.unique_rows(words)
        self._words = list(words[distinct])
        self._word_indices = np.split(indices, np.cumsum([len(rows) for rows in codes]))[:-1]

        self._shortened = None
        if not request.tensors.is_noisy and request.max_cnots is None:
            self._shortened = ShortenedChain.of(terms, self.chain, start)

    def targets(self, tools: Tools) -> Iterator[_Target]:
        """The values of the windows and of the observables' words, at each time."""
        if len(self._request.finite_times):
            yield from self._finite_targets(tools)
        if self._request.is_steady(-1):
            yield self._steady_target(tools)

    def _finite_targets(self, tools: Tools) -> Iterator[_Target]:
        request = self._request
        times = request.finite_times
        settings = request.tol, request.max_bond, tools.spread
        target = ChainTarget(request.terms, self.chain, self._start, self._words, *settings)
        short_targets: Iterator[Expectations | None] = itertools.repeat(None)
        if self._shortened is not None:
            short = self._shortened
            short_target = ChainTarget(short.terms, short.chain, short.start, [], *settings)
            short_targets = short_target.at(times)
        error = preparation.initial_error(request.state)
        for values, short_values in zip(target.at(times), short_targets, strict=False):
            yield _Target(values.with_added_error(error), target.accuracy, short_values)

    def _steady_target(self, tools: Tools) -> _Target:
        request = self._request
        settings = request.tol, request.max_bond, tools.spread
        target = SteadyChainTarget(request.terms, self.chain, self._start, self._words, *settings)
        values, cause = target.limit()
        tools.explain(cause)
        short = self._shortened
        # Between distant reservoirs, the steady state depends on the length.
        if short is None or cause or not is_damped_everywhere(request.terms):
            return _Target(values, target.accuracy, None)
        shortened = values._replace(windows=short.windows(values.windows))
        return _Target(values, target.accuracy, shortened)

    def fit(
        self, index: int, target: _Target, first: Entry | None, previous: Entry | None, tools: Tools
    ) -> Entry:
        request = self._request
        accuracy = Accuracy(0.04 * request.tol, request.max_bond, target.accuracy.margin)
        windows = target.values.windows
        engine = ChainEngine(self.chain, windows, accuracy, request.tensors, tools.spread)
        is_steady = request.is_steady(index)
        origin = self._start
        if is_steady:
            vectors = bloch_vectors(windows, self.chain)
            origin = product_start(dict(zip(self.chain.order, vectors, strict=True)))
        known_error = target.values.error
        if self.chain.is_wide:
            known_error *= 1.1  # A tenth more is kept for the truncation of the circuit.
        search = request.search(index, engine, origin, self._goal(known_error), tools)

        fit: Fit | None
        if is_steady:
            fit = self._fit_steady(search, engine, target)
        elif first is None and not request.tensors.is_noisy and origin.cnots <= search.max_cnots:
            fit = Fit(origin, 0.0)
        else:
            fit = self._fit_shortened(search, engine, target, is_steady=False)
        if fit is None:
            reused = None if previous is None else Fit(previous.circuit, math.inf, previous.depth)
            fit = search_chain(search, reused)
        return self._checked(fit, search, engine, target.values)

    def _fit_steady(self, search: Search, engine: ChainEngine, target: _Target) -> Fit:
        """A start that is frozen needs no fit, and nor does a limit that is a product state."""
        vectors = bloch_vectors(target.values.windows, self.chain)
        by_site = dict(zip(self.chain.order, vectors, strict=True))
        fit = search.without_fitting([self._start, product_state(by_site, search.goal / WINDOW)])
        if fit is not None:
            return fit
        return search_steady(search, self._fit_shortened(search, engine, target, is_steady=True))

    def _goal(self, known_error: float) -> float:
        """A little of `tol` is kept for the truncation in the simulation of the circuit."""
        return self._request.goal(known_error + 0.03 * self._request.tol)

    def _fit_shortened(
        self, search: Search, engine: ChainEngine, target: _Target, is_steady: bool
    ) -> Fit | None:
        """The stretched circuit of the shortened chain, if there is one and it meets its goal."""
        short = self._shortened
        if short is None or target.shortened is None:
            return None
        short_engine = ChainEngine(
            short.chain, target.shortened.windows, engine.accuracy, engine.tensors, engine.spread
        )
        if is_steady:
            vectors = short.uniform(bloch_vectors(target.shortened.windows, short.chain))
            origin = product_start(dict(enumerate(vectors)))
            # The ends reach further in, so the long chain is fitted again in any case.
            share_of_goal = 1.25
        else:
            origin = short.start
            share_of_goal = 0.9  # The long chain has more windows, and so a larger error.
            # Pruning pays here, since each cut is repeated all along the long chain.
            short_engine.effort = dataclasses.replace(short_engine.effort, pruning_work=6.0)
        short_search = dataclasses.replace(
            search,
            engine=short_engine,
            layers=search.layers._replace(splitting=Splitting(short.terms), origin=origin),
            goal=share_of_goal * search.goal,
            tie=short.tie,
            may_untie=False,
        )
        fit = search_steady(short_search, None) if is_steady else search_chain(short_search, None)
        if not short_search.meets(fit):
            return None
        circuit = short.stretched(fit.circuit)
        return None if circuit is None else fit._replace(circuit=circuit)

    def _checked(
        self, fit: Fit, search: Search, engine: ChainEngine, target: Expectations
    ) -> Entry:
        """Check a fit with a finer simulation, and refit until both agree that `tol` is met."""
        request = self._request
        for check in range(1, 5):
            finer = engine.check_accuracy
            values = examine(
                self.chain, fit.circuit, request.tensors, finer, self._words, engine.spread
            )
            distance = values.distance(target)
            own_error = values.error_beyond(target) if self.chain.is_wide else values.error
            error = distance + own_error + target.error
            is_final = check == 4 or target.error > request.tol
            if error <= request.tol or not search.meets(fit) or is_final:
                break
            # A stretched circuit may fail only because it was never fitted at full length.
            may_be_stretched = check == 1 and self._shortened is not None
            if not may_be_stretched:
                engine.accuracy = engine.accuracy.finer()
            search.goal = self._goal(target.error + own_error)
            fit = search_chain(search, fit)
        return self._entry(fit, min(error, LARGEST_ERROR), values, target)

    def _entry(self, fit: Fit, error: float, values: Expectations, target: Expectations) -> Entry:
        """A word within a window has the fit's `error`, and a wider one has an error of its own."""
        distances = np.abs(values.words - target.words)
        own_errors = distances + values.word_errors + target.word_errors + target.error
        # Truncation may remove a word of many letters from both simulations alike.
        has_many_letters = [np.count_nonzero(word) > WINDOW for word in self._words]
        own_errors[has_many_letters] = np.inf
        widths = np.array([len(self.chain.arc(word)[1]) for word in self._words])
        errors = np.where(widths <= WINDOW, error, own_errors)
        expect, expect_error = self._request.sums(
            [values.words[indices] for indices in self._word_indices],
            [errors[indices] for indices in self._word_indices],
        )
        return Entry(fit.circuit, fit.depth, error, expect, expect_error)
