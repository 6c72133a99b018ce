"""Replications of a `Chain` that has clocks or a batch of any size. Its rules are called with plain numbers."""

import math
from collections.abc import Hashable, Iterator

import numpy as np

from qjax.analysis.chain import Chain, measures_from
from qjax.core.measures import Measures
from qjax.rules.blocks.columns import Flows, SteadyState
from qjax.rules.chain.declaration import COUNTED_BY_MOVE, counted_over, expectations_of, tallies_of
from qjax.rules.chain.pieces import StagedPhase, name_state
from qjax.rules.chain.reading import ChainReading
from qjax.rules.chain.staging import StagedRules, Staging
from qjax.rules.table import Positions
from qjax.simulation.atlas import Exit, Sighting
from qjax.simulation.replications import Stretch
from qjax.simulation.rule_runs import RuleRuns, clock_inputs, drawn_clocks


class ChainRuns(RuleRuns):
    """A state is a level and the number of a phase with its stages."""

    def __init__(self, chain: Chain, count: int, seed: int) -> None:
        written, clocks = ChainReading.of(chain).written, drawn_clocks(chain)
        staging, inputs = (
            Staging(chain, written, clocks),
            [x for values in clock_inputs(chain, clocks) for x in values.flat],
        )
        self._chain, self._rules, self._labels = chain, StagedRules(chain, staging, inputs), staging.phases
        self._numbers: dict[Hashable, int] = {label: i for i, label in enumerate(self._labels)}
        self._flows = list(dict.fromkeys(move.flow for piece in written for move in piece.moves if move.flow))
        self._terms = (*expectations_of(type(chain)), *tallies_of(chain))
        super().__init__(chain, clocks, 2, count, seed)

    @property
    def watched(self) -> list[tuple[str, str | None]]:
        return [("mean_in_system", "var_in_system")]

    def _look(self, wanted: Positions) -> Sighting:
        states = [(n, self._labels[number]) for n, number in wanted.T.tolist()]
        exits = [found for row, state in enumerate(states) for found in self._exits(row, *state)]
        size = np.array([0 if label.batch else self._rules.in_system(n, label) for n, label in states], float)
        rewards = {"size": size, "square": size**2, "empty": 1.0 * (size == 0), "level": 1.0 * wanted[0]}
        for i, phase in enumerate(self._chain.phases):
            rewards[f"phase {i}"] = np.array([label.phase == phase for _, label in states], float)
        for name in set(self._terms) - set(COUNTED_BY_MOVE):
            rewards[f"term {name}"] = np.array([self._rules._term(name, *state) for state in states], float)
        return Sighting(exits, rewards, np.array([self._rules._vanishes(label) for _, label in states]))

    def _exits(self, row: int, n: int, label: StagedPhase) -> Iterator[Exit]:
        for move in self._rules._written_moves(n, label):
            if not 0 <= (rate := float(move.rate)) < math.inf or (rate and move.level < 0):
                raise ValueError(
                    f"in {name_state(n, label)}, {move.place} leads to level {move.level} at the rate {rate:.6g}"
                )
            target = move.target
            assert isinstance(target, StagedPhase)
            once = [move._replace(target=target.phase, rate=1, batch=target.batch)]
            names = () if label.batch or not rate else set(self._terms) & set(COUNTED_BY_MOVE)
            counts = {f"term {x}": float(counted_over(self._chain, x, n, label.phase, once)) for x in names}
            counts |= {f"flow {move.flow}": 1.0} if move.flow else {}
            ends = np.array([[move.level], [self._numbers.get(target, 0)]])
            yield Exit(np.array([row]), ends, np.array([rate]), move.flow, move.clock, counts)

    def _measures(self, stretch: Stretch) -> Measures:
        means = self._means(stretch)
        size, nothing = means["size"], 0 * means["size"]
        state = SteadyState(
            size={"mean_in_system": size, "var_in_system": means["square"] - size**2, "prob_empty": means["empty"]},
            mean_level=means["level"],
            share={phase: means[f"phase {i}"] for i, phase in enumerate(self._chain.phases)},
            flow=Flows({name: means.get(f"flow {name}", nothing) for name in self._flows}),
            expected={name: means.get(f"term {name}", nothing) for name in self._terms},
        )
        hidden = tallies_of(self._chain)
        return {name: x + nothing for name, x in measures_from(self._chain, state).items() if name not in hidden}
