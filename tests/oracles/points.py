"""Seeded random points of each model, as plain parameters, and the queues that they stand for."""

import numpy as np
import pytest

import qjax

MODELS = ["BatchVacation", "DeterministicBalking", "ImpatientVacation", "RetrialVacation", "SlottedRetrial"]
CUT_OFF = [("BatchVacation", "balance"), ("RetrialVacation", "balance"), ("SlottedRetrial", "balance")]
METHODS = [
    pytest.param(model, method, marks=[pytest.mark.slow] * ((model, method) in CUT_OFF or method == "fixed_point"))
    for model in MODELS
    for method in getattr(qjax.models, model).methods
]


def build(model, parameters):
    def value(x):
        return next(getattr(qjax, law)(v) for law, v in x.items()) if isinstance(x, dict) else x

    return getattr(qjax.models, model)(**{name: value(x) for name, x in parameters.items()})


def random_point(model, rng, *, decades=0.5, load=None, law=None, edges=0.0, **options):
    """A stable point with rates spread over ± `decades`. A share `edges` of parameters is at an edge."""
    load = rng.uniform(0.1, 0.8) if load is None else load
    law = rng.dirichlet(np.ones(3)).tolist() if law is None else law
    size = np.dot(law, np.arange(1, len(law) + 1)) if isinstance(law, list) else next(iter(law.values()))

    def rate(zero_allowed=False):
        return 0.0 if zero_allowed and rng.random() < edges else 10 ** rng.uniform(-decades, decades)

    def probability(ends=(0, 1)):
        return rng.choice(ends) if rng.random() < edges else rng.uniform(0.05, 1) ** max(1, decades)

    if model == "BatchVacation":
        μ, α, β, π, r = rate(), rate(True), rate(), probability(), rate(True)
        values = [load * (β * μ + α * r) / (size * (β + α * π)), μ, α, β, π, r]
        options = {"batch": law} | options
    elif model == "DeterministicBalking":
        time, β = rate(), probability([1])
        values = [load / (time * β), time, β]
        options = {"capacity": int(rng.integers(5, 17))} | options
    elif model == "RetrialVacation":
        λ, α = rate(), rate()
        values = [λ, λ * (λ + α) / (α * load), rate(True), α, probability(), probability(), rate(), rate()]
    elif model == "ImpatientVacation":
        λ = rate()
        values = [λ, λ / load, rate(True), rate(), rate(True)]
    else:
        joining = probability()
        values = [load / (load + max(joining, 0.05) * size), joining, probability([1])]
        options = {"service": law} | options
    return dict(zip(getattr(qjax.models, model).parameters, map(float, values), strict=False)) | options


def stacked(model, points):
    """One queue that holds all these points. They must agree in everything but their real parameters."""
    reals = {name: [point[name] for point in points] for name, x in points[0].items() if isinstance(x, float)}
    return build(model, points[0] | reals)
