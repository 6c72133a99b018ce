"""A system that is a chain, by a chain's solvers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qjax.analysis.steady.by_blocks import steady_state
from qjax.analysis.steady.distributions import chain_law
from qjax.backend.arrays import xp
from qjax.backend.shapes import Integers, Real, Series
from qjax.core.measures import Estimate
from qjax.core.record import Record
from qjax.markov.qbd.cyclic_reduction import by_cyclic_reduction
from qjax.rules.blocks.columns import SteadyState
from qjax.rules.chain.declaration import AT_RINGS
from qjax.rules.chain.reading import markov_chain
from qjax.rules.chain.structure import MarkovChain
from qjax.rules.rewards import Expected, Flow, Moment, Reward, Share
from qjax.rules.system.as_chain import PiecewiseRules, chain_of, rewritten
from qjax.rules.system.measures import Binning
from qjax.rules.system.reading import StateSpace, space_of_tile


class SystemChain(NamedTuple):
    """A tile of such a system."""

    space: StateSpace
    fitted: PiecewiseRules
    chain: MarkovChain

    def estimate(self, *, truncating: bool) -> Estimate:
        state, error, conditioning = steady_state(self.chain, None if truncating else by_cyclic_reduction)
        measures = {reward.name: self._average(reward, state) for reward in self.space.rewards}
        terms = dict(zip(self.space.rules.expectations, self.fitted.terms, strict=True))
        terms[f"var_{self.space.variables[self.fitted.axis].name}"] = "var_in_system"
        errors = {name: state.errors.get(term, 0 * error) for name, term in terms.items() if name in measures}
        error = error if conditioning is None else xp.maximum(error, conditioning.error)
        error = xp.where(xp.isfinite(state.size["mean_in_system"]), error, np.inf)
        return Estimate({name: xp.zeros_like(error) + x for name, x in measures.items()}, error, errors, conditioning)

    def _average(self, reward: Reward, state: SteadyState) -> Real:
        match reward:
            case Moment(axis=axis, central=central) if axis == self.fitted.axis:
                return state.size["var_in_system" if central else "mean_in_system"]
            case Moment(axis=axis, value=value, central=central):
                by_position = self._shares(axis, state)
                pairs = list(zip(value(np.array(list(by_position))).tolist(), by_position.values(), strict=True))
                if not central:
                    return sum(float(x) * share for x, share in pairs)
                offset = sum((x - pairs[0][0]) * share for x, share in pairs)  # so that a constant has the variance 0
                return sum((x - pairs[0][0] - offset) ** 2 * share for x, share in pairs)
            case Share(axis=axis, position=position):
                return self._shares(axis, state, [position])[position]
            case Flow(flow=flow):
                return state.flow[flow]
            case Expected(name):
                return state.expected[
                    self.fitted.terms[self.space.rules.expectations.index(name)].removesuffix(AT_RINGS)
                ]

    def _shares(self, axis: int, state: SteadyState, wanted: Sequence[int] = ()) -> dict[int, Real]:
        """By position of a bounded variable; by default, by each that it takes."""
        shares, positions = list(state.share.values()), self.fitted.phases[axis]
        return {
            i: sum(shares[k] for k in np.flatnonzero(positions == i)) for i in wanted or np.unique(positions).tolist()
        }

    def law(self, binning: Binning) -> Series:
        axis = self.fitted.axis

        def bins(n: Integers, phase: Integers) -> Integers:
            states = self.fitted.phases[:, phase]
            states[axis] = n
            return binning.of(states)[0]

        levels = binning.shape[binning.axes.index(axis)] if axis in binning.axes else 0
        return chain_law(self.chain, bins, levels, int(np.prod(binning.shape)))


def chain_in(tile: Record) -> SystemChain | None:
    space = space_of_tile(tile)
    if (found := chain_of(space)) is None:
        return None
    return SystemChain(space, found[0], markov_chain(rewritten(tile, found[0])))
