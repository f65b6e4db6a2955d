"""Preconditioned conjugate gradients, on any back end."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpimcom.kernels.sky.backend import Array, Backend

_EXHAUSTED = 1e-26
_NESTED_DOUBT = 2.0  # by which a few long steps understate the error that is left
_ROUGH_SHARE = 0.1  # of the tolerance, that rough steps may cost


def remaining_error(steps: Sequence[float]) -> float:
    """Extrapolate the sizes of the steps so far to the sum of those still to come."""
    span = max(2, len(steps) // 5)
    recent, earlier = sum(steps[-span:]), sum(steps[-2 * span : -span])
    if len(steps) < 2 * span or not recent < earlier:
        return math.inf
    return recent * recent / (earlier - recent)


@dataclass(frozen=True)
class Equations:
    """The functions are symmetric and positive, and return new arrays."""

    backend: Backend
    apply: Callable[[Array], Array]
    precondition: Callable[[Array], Array]
    apply_roughly: Callable[[Array], Array]  # cheaper, and good enough for the last, small steps
    roughness: float  # its relative error
    is_nested: bool = False  # whether the preconditioner is not quite linear


@dataclass(frozen=True)
class Stop:
    """Stop once the `size` of the error is under `tolerance`, or under that share of the sky's own if `relative`."""

    size: Callable[[Array], float]
    tolerance: float
    relative: bool
    most_steps: int
    heard: Callable[[float], None] = lambda error: None  # after each step, with its error over the tolerance

    @classmethod
    def after(cls, steps: int) -> "Stop":
        """It measures nothing."""
        return cls(lambda sky: 0.0, 1.0, False, steps)


@dataclass(frozen=True)
class Solved:
    sky: Array
    iterations: int
    residual: float  # preconditioned, over that of the right-hand side
    error: float  # estimated, over the tolerance

    @property
    def converged(self) -> bool:
        return self.error <= 1


def few_steps(equations: Equations, count: int, rhs: Array) -> Array:
    """Return roughly the solution. It measures nothing, and spares the last step's preconditioning."""
    backend, real = equations.backend, equations.backend.make_real
    sky, residual, direction = backend.zeros(rhs.shape), 1 * rhs, real(equations.precondition(rhs))
    rho = backend.dot(residual, direction)
    for step in range(count):
        product = real(equations.apply(direction))
        if not (rho > 0 and (curvature := backend.dot(direction, product)) > 0):
            return sky if step else direction
        backend.combine(sky, 1, rho / curvature, direction)
        if step < count - 1:
            backend.combine(residual, 1, -rho / curvature, product)
            smoothed = real(equations.precondition(residual))
            previous, rho = rho, backend.dot(residual, smoothed)
            backend.combine(direction, rho / previous, 1, smoothed)
    return sky


def solve(equations: Equations, rhs: Array, stop: Stop) -> Solved:
    """`rhs` is used up."""
    backend, real = equations.backend, equations.backend.make_real
    residual = real(rhs)
    sky, direction = backend.zeros(residual.shape), real(equations.precondition(residual))
    first = rho = backend.dot(residual, direction)
    steps: list[float] = []
    error = math.inf if first else 0.0
    is_nearly_there = False
    while error > 1 and len(steps) < stop.most_steps:
        is_nearly_there = is_nearly_there or (error < math.inf and error * equations.roughness < _ROUGH_SHARE)
        product = real((equations.apply_roughly if is_nearly_there else equations.apply)(direction))
        alpha = rho / backend.dot(direction, product)
        backend.combine(sky, 1, alpha, direction)
        backend.combine(residual, 1, -alpha, product)
        steps.append(alpha * stop.size(direction))
        smoothed = real(equations.precondition(residual))
        previous, rho = rho, backend.dot(residual, smoothed)
        if rho <= _EXHAUSTED * first:  # going on would divide by nothing
            error = 0.0
        else:
            error = remaining_error(steps) / (stop.tolerance * (stop.size(sky) if stop.relative else 1))
            error *= _NESTED_DOUBT if equations.is_nested else 1
        # Polak and Ribière's factor, which also serves a preconditioner that is itself a few steps of this.
        keep = -alpha * backend.dot(smoothed, product) if equations.is_nested else rho
        backend.combine(direction, keep / previous, 1, smoothed)
        stop.heard(error)
    return Solved(sky, len(steps), math.sqrt(max(rho, 0) / first) if first else 0.0, error)
