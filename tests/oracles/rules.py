"""Any `Chain`, by calling its rules with plain integers and eliminating the states of a truncation one by one."""

import numpy as np
import scipy.linalg


def stationary(chain, levels):
    """The probability of each state that can be reached. A move past `levels` stops there."""
    start = 0, next(iter(chain.phases))
    index, edges, frontier = {start: 0}, [], [start]
    for state in frontier:
        for level, phase, rate, *_ in chain.transitions(*state):
            if rate > 0:
                target = min(level, levels), phase
                if target not in index:
                    index[target] = len(index)
                    frontier.append(target)
                edges.append((index[state], index[target], float(rate)))
    generator = np.zeros((len(index),) * 2, np.longdouble)
    for source, target, rate in edges:
        generator[source, target] += rate
        generator[source, source] -= rate
    generator[:, 0] = 1
    factors = scipy.linalg.lu_factor(generator.T.astype(float))
    first, law = np.arange(len(index)) == 0, np.zeros(len(index))
    for _ in range(2):  # the second pass clears noise of 1e-17 from the tail, which a variance would magnify
        law += scipy.linalg.lu_solve(factors, (first - law @ generator).astype(float))
    return dict(zip(index, law, strict=True))


def measures(chain, levels):
    """Every measure but the load, and the distribution of N."""
    law = stationary(chain, levels)

    def mean(function):
        return sum(p * float(function(*state)) for state, p in law.items())

    sizes = [chain.in_system(*state) for state in law]
    pmf = np.bincount(sizes, list(law.values()), minlength=levels)
    size = mean(chain.in_system)
    found = {
        "mean_in_system": size,
        "var_in_system": mean(lambda *state: (chain.in_system(*state) - size) ** 2),
        "prob_empty": pmf[0],
    }
    shares = iter(chain.phases)
    for name in chain.measures:
        if name.startswith("share_"):
            wanted = next(shares)
            found[name] = sum(p for (_, phase), p in law.items() if phase == wanted)
        elif name.startswith("flow_"):
            moves = ((p, move) for state, p in law.items() for move in chain.transitions(*state))
            found[name] = sum(p * float(move[2]) for p, move in moves if move[3:] == (name[5:],))
        elif hasattr(chain, name):
            found[name] = mean(getattr(chain, name))
    return found, pmf
