"""Preconditioned conjugate gradients, on any back end."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpimcom.kernels.sky.backend import Array, Backend

_EXHAUSTED = 1e-26
_FEWEST_STEPS = 3  # that tell anything of the error
_DOUBT = 2.0  # by which a few steps may understate the error that is left
_PATIENCE = 150  # steps, in which the residual must halve
_ROUGH_SHARE = 0.2  # of the tolerance, that the steps still ahead may cost by their operator's error


def remaining_error(steps: Sequence[float], least_span: int = 2) -> float:
    """Extrapolate the sizes of the steps so far to the sum of those still to come."""
    span = max(least_span, len(steps) // 5)
    recent, earlier = sum(steps[-span:]), sum(steps[-2 * span : -span])
    if len(steps) < max(2 * span, _FEWEST_STEPS) or not recent < earlier:
        return math.inf
    return recent * recent / (earlier - recent)


@dataclass(frozen=True)
class Equations:
    """The functions are symmetric and positive, and return new arrays."""

    backend: Backend
    highest: int  # the skies' K
    apply: Callable[[Array, float], Array]  # to a sky, with a relative error that it may make if that is quicker
    precondition: Callable[[Array], Array]


@dataclass(frozen=True)
class Stop:
    """Stop once the `size` of the error is under `tolerance`, or under that share of the sky's own if `relative`."""

    size: Callable[[Array], float]
    tolerance: float
    relative: bool
    most_steps: int
    heard: Callable[[float], None] = lambda error: None  # after each step, with its error over the tolerance
    is_rough: bool = False  # then the last two steps tell the error, and are not doubted
    rough_span: int = 1  # or the last two runs of so many steps, where the first few fall faster than the rest
    least_gain: float = 0.0  # it also stops after a step that lowers the χ² of the equations by less than this

    @classmethod
    def after(cls, steps: int, is_rough: bool = False, least_gain: float = 0.0) -> "Stop":
        """It measures no error."""
        return cls(lambda sky: 0.0, 1.0, False, steps, is_rough=is_rough, least_gain=least_gain)

    def error_after(self, steps: Sequence[float], allowed: float) -> float:
        """From the steps' sizes, over what is allowed."""
        left = remaining_error(steps, self.rough_span) if self.is_rough else _DOUBT * remaining_error(steps)
        return left / allowed if allowed else math.inf


@dataclass(frozen=True)
class Solved:
    sky: Array
    iterations: int
    residual: float  # preconditioned, over that of the right-hand side, before the last step
    error: float  # estimated, over the tolerance
    has_stalled: bool = False

    @property
    def converged(self) -> bool:
        return self.error <= 1


def solve(equations: Equations, rhs: Array, stop: Stop) -> Solved:
    """`rhs` is used up.

    The equations are applied to a direction for its step's factor α, and for the next residual. The last step needs no
    residual, so a rough solve guesses its α, if it can end at its earliest or has no steps left. No other may: a leap
    of α is the only sign of a slow error that the steps so far have hidden.
    """
    backend, real = equations.backend, equations.backend.make_real
    residual = real(rhs)
    sky, direction = backend.zeros(equations.highest), real(equations.precondition(residual))
    first = rho = backend.dot(residual, direction)
    steps: list[float] = []
    error = math.inf if first else 0.0
    allowed, alpha, guess = 0.0 if stop.relative else stop.tolerance, 1.0, 1.0
    least_rho, halved_at = first, 0
    while error > 1 and len(steps) < min(stop.most_steps, halved_at + _PATIENCE):
        length = stop.size(direction)
        foreseen = stop.error_after([*steps, guess * length], allowed)
        is_last = len(steps) + 1 == stop.most_steps or (len(steps) + 1 == _FEWEST_STEPS and foreseen <= 1)
        if stop.is_rough and steps and is_last:
            backend.combine(sky, 1, (guess, direction))
            steps.append(guess * length)
            stop.heard(error := foreseen)
            break
        ahead = max(alpha * length, remaining_error(steps) if error < math.inf else sum(steps[-3:]))
        product = real(equations.apply(direction, _ROUGH_SHARE * allowed / ahead if ahead else 0.0))
        if (curvature := backend.dot(direction, product)) <= 0:  # a rough operator has nothing more to give
            break
        earlier, alpha = alpha, rho / curvature
        guess = min(alpha, earlier) if len(steps) > 1 else alpha  # too short a step is safe. The first α is not typical
        backend.combine(sky, 1, (alpha, direction))
        backend.combine(residual, 1, (-alpha, product))
        steps.append(alpha * length)
        allowed = stop.tolerance * (stop.size(sky) if stop.relative else 1)
        error = stop.error_after(steps, allowed)
        if alpha * rho < stop.least_gain:
            error = 0.0
        if error > 1 and len(steps) < stop.most_steps:  # else spare the preconditioner
            smoothed = real(equations.precondition(residual))
            previous, rho = rho, backend.dot(residual, smoothed)
            backend.combine(direction, rho / previous, (1, smoothed))
        if rho <= _EXHAUSTED * first:  # going on would divide by nothing
            error = 0.0
        if rho < least_rho / 4:
            least_rho, halved_at = rho, len(steps)
        stop.heard(error)
    has_stalled = error > 1 and len(steps) == halved_at + _PATIENCE
    return Solved(sky, len(steps), math.sqrt(max(rho, 0) / first) if first else 0.0, error, has_stalled)
