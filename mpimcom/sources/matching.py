"""Matching the sources of exposures whose WCSs may be off. Positions are x + iy, in native pixels on one plane."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from mpimcom.arrays import Complexes, Float64, Integers

SEARCH = 300.0  # the greatest error of a WCS that is found
MATCH = 0.55  # within which two positions agree
LEAST_MATCHES = 3
_NEAR_SEARCH = 27.0
_LEAST_MATCHES_WIDE = 5
_FALSE_MATCH_MARGIN = 12  # times the votes that chance gives


def as_points(positions: Complexes) -> Float64:
    return np.stack([positions.real, positions.imag], 1)


def _voted_pairs(first: Complexes, second: Complexes, search: float, least: int) -> tuple[Integers, Integers]:
    """Of all the pairs within a distance, return the largest group that is offset alike, unless chance explains it."""
    ones, others = np.nonzero(np.abs(first[:, None] - second) < search)
    if ones.size < LEAST_MATCHES:
        return ones[:0], others[:0]
    tree = KDTree(offsets := as_points(first[ones] - second[others]))
    votes = tree.query_ball_point(offsets, MATCH, return_length=True)
    expected_by_chance = ones.size * (MATCH / search) ** 2
    required = _LEAST_MATCHES_WIDE if search > _NEAR_SEARCH else least
    if votes.max() < required + _FALSE_MATCH_MARGIN * expected_by_chance:
        return ones[:0], others[:0]
    chosen = np.sort(tree.query_ball_point(offsets[votes.argmax()], MATCH))
    return ones[chosen], others[chosen]


def agreeing_pairs(first: Complexes, second: Complexes, is_needed: bool) -> tuple[Integers, Integers]:
    """Return the indices of the sources that two lists share, with one offset. A wide search follows a poor result.

    It takes four sources, since one of three that varies would mislead a fit; or three if a match `is_needed`. Those
    are one more than the least counts here, since the allowance for chance is never zero.
    """
    near = _voted_pairs(first, second, _NEAR_SEARCH, LEAST_MATCHES - is_needed)
    if near[0].size >= 0.1 * min(len(first), len(second)):
        return near
    return max(near, _voted_pairs(first, second, SEARCH, LEAST_MATCHES), key=lambda pairs: len(pairs[0]))


def source_numbers(lists: Sequence[Complexes], radius: float) -> list[Integers]:
    """Return for each exposure's sources a number that their images in the other exposures share."""
    known = np.zeros(0, complex)
    numbers = []
    for positions in lists:
        own = np.full(len(positions), -1)
        if len(known) and len(positions):
            nearby = known[np.abs(known - positions.mean()) < np.abs(positions - positions.mean()).max() + SEARCH]
            ones, others = agreeing_pairs(positions, nearby[: 5 * len(positions) + 200], is_needed=True)
            positions = positions - (np.mean(positions[ones] - nearby[others]) if ones.size else 0)
            distances, nearest = KDTree(as_points(known)).query(as_points(positions))
            own[distances < radius] = nearest[distances < radius]
        is_new = own < 0
        own[is_new] = len(known) + np.arange(np.count_nonzero(is_new))
        known = np.concatenate([known, positions[is_new]])
        numbers.append(own)
    return numbers
