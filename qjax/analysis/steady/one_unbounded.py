"""A system that is a chain, by a chain's solvers."""

from typing import NamedTuple

import numpy as np

from qjax.analysis.steady.by_blocks import steady_state
from qjax.analysis.steady.distributions import chain_law
from qjax.backend.arrays import xp
from qjax.backend.shapes import Integers, Real, Series
from qjax.core.measures import Estimate
from qjax.core.record import Record
from qjax.markov.qbd.cyclic_reduction import by_cyclic_reduction
from qjax.rules.chain.reading import markov_chain
from qjax.rules.chain.structure import MarkovChain
from qjax.rules.system.as_chain import Script, chain_of, rewritten, term_name
from qjax.rules.system.measures import Binning, flow_name, share_names_of
from qjax.rules.system.reading import StateSpace, space_of_tile


class SystemChain(NamedTuple):
    """A tile of such a system."""

    space: StateSpace
    script: Script
    chain: MarkovChain

    def estimate(self, *, truncating: bool) -> Estimate:
        state, error, conditioning = steady_state(self.chain, None if truncating else by_cyclic_reduction)
        shares, measures, errors = list(state.share.values()), dict[str, Real](), {}
        for axis, (variable, positions) in enumerate(zip(self.space.variables, self.script.phases, strict=True)):
            mean, var = f"mean_{variable.name}", f"var_{variable.name}"
            by_value = {int(i): sum(shares[k] for k in np.flatnonzero(positions == i)) for i in np.unique(positions)}
            if axis == self.script.axis:
                measures |= {mean: state.size["mean_in_system"], var: state.size["var_in_system"]}
                errors[var] = state.errors.get("var_in_system", 0 * error)
            elif variable.is_number:
                pairs = list(zip(variable.at(np.array(list(by_value))).tolist(), by_value.values(), strict=True))
                offset = sum((x - pairs[0][0]) * share for x, share in pairs)  # so that a constant has the variance 0
                measures[mean] = sum(float(x) * share for x, share in pairs)
                measures[var] = sum((x - pairs[0][0] - offset) ** 2 * share for x, share in pairs)
            measures |= {name: by_value.get(i, 0.0) for i, name in enumerate(share_names_of(variable))}
        measures |= {flow_name(flow): state.flow[flow] for flow in self.space.flows}
        for k, name in enumerate(self.space.rules.expectations):
            measures[name], errors[name] = state.expected[term_name(k)], state.errors.get(term_name(k), 0 * error)

        error = error if conditioning is None else xp.maximum(error, conditioning.error)
        error = xp.where(xp.isfinite(state.size["mean_in_system"]), error, np.inf)
        return Estimate({name: xp.zeros_like(error) + x for name, x in measures.items()}, error, errors, conditioning)

    def law(self, binning: Binning) -> Series:
        axis = self.script.axis

        def bins(n: Integers, phase: Integers) -> Integers:
            states = self.script.phases[:, phase]
            states[axis] = n
            return binning.of(states)[0]

        levels = binning.shape[binning.axes.index(axis)] if axis in binning.axes else 0
        return chain_law(self.chain, bins, levels, int(np.prod(binning.shape)))


def chain_in(tile: Record) -> SystemChain | None:
    space = space_of_tile(tile)
    if (found := chain_of(space)) is None:
        return None
    return SystemChain(space, found[0], markov_chain(rewritten(tile, found[0])))
