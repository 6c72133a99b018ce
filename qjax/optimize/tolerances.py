"""The tolerances of the search. Each is a power of the machine epsilon, so that single precision has its own."""

from jax import Array

from qjax.backend.arrays import epsilon


class Tolerances:
    """For the precision of an array. The figures in brackets are those of double precision.

    Unless a comment says otherwise, lengths are in the unit cube, and costs and constraints are scaled to no units.
    """

    def __init__(self, like: Array) -> None:
        eps = epsilon(like)

        # The descent has only to come within reach of Newton's method.
        self.min_step = eps**0.55  # (2e-9) near a minimum, a step shorter than √eps changes the cost by rounding alone
        self.min_decrease = eps**0.6  # (4e-10) of the cost; a round ends when its next step predicts no more
        self.loose_violation = eps ** (1 / 3)  # (6e-6) of a constraint; enough once its multiplier has settled
        self.tight_violation = eps**0.5  # (1e-8) until then, since near saturation a constraint bends sharply
        self.descent_feasibility = 3 * self.loose_violation  # (2e-5) with a margin, so that a converged descent passes

        # Newton's step.
        self.difference_step = eps**0.45  # (9e-8) for the Hessian; over √eps, as a gradient has many rounding errors
        self.penalty = eps**-0.38  # (9e5) on active constraints; stiff, yet it leaves the Hessian most of its digits
        self.min_pivot = eps**0.58  # (8e-10) just over the rounding error of the penalised Hessian, eps · penalty

        # The Karush-Kuhn-Tucker conditions, and the second-order test.
        self.converged_step = eps**0.5  # (1e-8) convergence is quadratic, so the step after it would be rounding
        self.stationarity = eps**0.8  # (3e-13) of the Lagrangian's gradient; a thousand roundings, for a flat cost
        self.acceptable_stationarity = eps**0.55  # (2e-9) at the last step, for a gradient that is noisier than that
        self.primal_feasibility = eps**0.7  # (1e-11) well over the 2⁸ eps by which a step aims inside a constraint
        self.dual_feasibility = eps**0.7  # (1e-11) so that rounding does not release a constraint whose multiplier is 0
        self.negative_curvature = eps**0.25  # (1e-4) well over the error of a Hessian by differences

        # The answer and its derivatives.
        self.reported_violation = eps**0.52  # (7e-9) in a constraint's own units; an optimum misses by less than 1e-8
        self.rank_cutoff = eps**0.75  # (2e-12) a smaller singular value is rounding: active constraints may repeat
        self.face_offset = eps**2  # (5e-32) too small to move a value, but sqrt(rate) has a finite gradient there
