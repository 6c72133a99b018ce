"""Replications of a `System`."""

import math

import numpy as np

from qjax.analysis.system import System
from qjax.backend.shapes import Floats
from qjax.core.measures import Measures
from qjax.rules.rewards import Moment, Share, flow_name
from qjax.rules.system.calling import Firing, RuleError, outcomes, rate_complaint, reward_of
from qjax.rules.system.lines import Lines
from qjax.rules.system.measures import rewards_of
from qjax.rules.system.reading import space_of
from qjax.rules.system.staging import SystemStaging
from qjax.rules.system.variables import own_variables
from qjax.rules.table import Positions
from qjax.simulation.atlas import Exit, Sighting
from qjax.simulation.replications import Stretch
from qjax.simulation.rule_runs import RuleRuns, clock_inputs, drawn_clocks


class SystemRuns(RuleRuns):
    def __init__(self, system: System, count: int, seed: int) -> None:
        self._system, self._space, clocks = system, space_of(system), drawn_clocks(system)
        self._staging = SystemStaging(system, own_variables(self._space.variables), clocks)
        self._variables, self._inputs = self._staging.variables, clock_inputs(system, clocks)
        self._seen = np.zeros((len(self._variables), 0), int)  # a sample of the states that were read
        self._count, self._lines = 0, Lines(system, self._staging)
        super().__init__(system, clocks, len(self._variables), count, seed)

    @property
    def watched(self) -> list[tuple[str, str | None]]:
        numbers = [(f"mean_{x.name}", f"var_{x.name}") for x in self._variables if x.is_number]
        shares = (x for x in rewards_of(self._variables, (), ()) if isinstance(x, Share) and not x.position)
        return [*numbers, *((share.name, None) for share in shares)]

    def _look(self, wanted: Positions) -> Sighting:
        before, count, self._count = self._count, wanted.shape[1], self._count + wanted.shape[1]
        if self._count.bit_length() > before.bit_length():  # each time that their number doubles
            self._seen = np.hstack([self._seen, wanted])
            self._space.require_each_state_alone(self._seen)
        length = 4 ** math.ceil(math.log(max(count, 16), 4))  # jax.numpy compiles for each
        states = wanted[:, np.arange(length) % count]
        firings = self._staging.staged(
            outcomes(self._system, self._variables, states), self._system, states, self._inputs
        )
        rewards = {name: np.broadcast_to(x, length)[:count] for name, x in self._rewards(states).items()}
        return Sighting([self._exit(x, states, count) for x in firings], rewards, self._staging.instant(wanted))

    def _exit(self, firing: Firing, states: Positions, count: int) -> Exit:
        rates = np.broadcast_to(np.asarray(firing.rate, float), states.shape[1])[firing.rows]
        if (bad := ~((rates >= 0) & (rates < np.inf)) | (firing.strays & (rates > 0))).any():
            k = int(bad.argmax())
            raise RuleError(rate_complaint(firing, self._variables, states, k, rates[k]))
        own, name = firing.rows < count, firing.move.name
        counts = {
            x: brought[firing.rows[own]] for x, brought in self._lines.joining(self._system, firing, states).items()
        }
        counts |= {flow_name(name): np.ones(own.sum())} if name else {}
        return Exit(firing.rows[own], firing.targets[:, own], rates[own], name, firing.clock, counts)

    def _rewards(self, states: Positions) -> dict[str, Floats]:
        """A variable's square is summed under the name of its variance."""
        rewards = {}
        for reward in rewards_of(self._variables, (), ()):
            match reward:
                case Moment(name, _, axis, value, central):
                    rewards[name] = value(states[axis]).astype(float) ** (2 if central else 1)
                case Share(name, _, axis, position):
                    rewards[name] = 1.0 * (states[axis] == position)
        for name in self._space.rules.methods:
            rewards[name] = np.asarray(reward_of(self._system, name, self._variables, states))
        return rewards | self._lines.waiting(self._system, states)

    def _measures(self, stretch: Stretch) -> Measures:
        means, expected = self._means(stretch), self._space.rules.methods
        means |= {var: means[var] - means[mean] ** 2 for mean, var in self.watched if var}
        return self._lines.measures({name: means[name] for name in sorted(means, key=expected.__contains__)})
