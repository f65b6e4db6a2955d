"""Telling stars from galaxies. Stars are the narrowest sources that are alike, and not the commonest."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mpimcom.arrays import Float64, Integers, Mask

_PRECISE = 0.03  # the greatest error of a size that has a say in where the locus lies
_USABLE = 0.15  # and of one that can be on it; a cosmic ray's is greater
_TOLERANCE = 0.04  # in size, within which sources are alike
_FAR_LARGER = 3  # times the count of the narrowest group, that a wider group needs to win
_CROWD = 15  # the least count with which it can
_SHAPE_SHARE = 0.7  # of the tolerance in size, for that in g1 and g2
_NARROW = 0.25  # by how much a source may be wider than the narrowest, and still follow the PSF's changes
_LEAST_FOR_SLOPES = 4  # sources
_LEAST_WIDER = 5  # sources that are wider than a given PSF, to show that it is wrong
_SLOPES_PRIOR = 0.1  # the weight, in sources, of the belief that the locus is the same all over the detector


class Detections(NamedTuple):
    """Each time that one of some sources was seen in one of some exposures."""

    source: Integers  # numbered from 0
    exposure: Integers
    shapes: Float64  # (image, 3): the size, g1 and g2, over those of a trial PSF
    errors: Float64
    on_detector: Float64  # (image, 2)


def _medians(values: Float64, labels: Integers, count: int) -> Float64:
    """Return (label, column), with zeros for a label that nothing has."""
    medians = np.zeros((count, values.shape[1]))
    if len(present := np.unique(labels)):
        medians[present] = np.transpose([ndimage.median(column, labels + 1, present + 1) for column in values.T])
    return medians


def _by_source(images: Detections) -> tuple[Float64, Float64, Float64]:
    """Return each source's shape and its error, and each image's shape without its exposure's own error."""
    counts = np.bincount(images.source)
    shapes = images.shapes
    is_bright = images.errors <= np.median(images.errors)  # noise makes some of the others seem narrow
    for _ in range(3):
        of_source = _medians(shapes, images.source, len(counts))
        sizes = of_source[images.source, 0]
        is_guide = (counts[images.source] > 1) & (sizes < np.quantile(sizes[is_bright], 0.05) + _NARROW)
        departures = (shapes - of_source[images.source])[is_guide]
        shapes = shapes - _medians(departures, images.exposure[is_guide], images.exposure.max() + 1)[images.exposure]
    of_source = _medians(shapes, images.source, len(counts))
    scatter = 1.5 * _medians(np.abs(shapes - of_source[images.source]), images.source, len(counts)).mean(1)
    formal = _medians(images.errors[:, None], images.source, len(counts))[:, 0]
    errors = np.where(counts > 0, np.maximum(scatter, formal) / np.sqrt(np.maximum(counts, 1)), np.inf)
    return of_source, errors, shapes


def _is_alike(differences: Float64, errors: Float64) -> Mask:
    return (np.abs(differences[:, 0]) < np.hypot(_TOLERANCE, 3 * errors)) & (
        np.hypot(differences[:, 1], differences[:, 2]) < np.hypot(_SHAPE_SHARE * _TOLERANCE, 3.5 * errors)
    )


def _grown(is_member: Mask, shapes: Float64, errors: Float64, positions: Float64) -> Float64:
    """Return the locus at each source, from a plane over the detector that takes in more members at each step."""
    for _ in range(5):
        terms = np.column_stack([np.ones(len(shapes)), positions - positions[is_member].mean(0)])
        if np.count_nonzero(is_member) < _LEAST_FOR_SLOPES:
            locus = np.broadcast_to(np.median(shapes[is_member], axis=0), shapes.shape)
        else:
            matrix = terms[is_member].T @ terms[is_member] + np.diag([0, _SLOPES_PRIOR, _SLOPES_PRIOR])
            locus = terms @ np.linalg.solve(matrix, terms[is_member].T @ shapes[is_member])
            locus += np.median((shapes - locus)[is_member], axis=0)
        is_near = _is_alike(shapes - locus, errors) & (errors < _PRECISE)
        is_member = is_near if is_near.any() else is_member
    return locus


def _narrowest_group(shapes: Float64, errors: Float64, positions: Float64, is_precise: Mask, least_stars: int) -> Mask:
    """Return which sources are stars. Only those that are precise have a say.

    Each is tried as the seed of a group, the narrowest first, and the first group wins. But neighbours make a few
    stars of a crowded field seem narrow, so a far larger group that is nearly as narrow takes its place.
    """
    is_star = np.zeros(len(shapes), bool)
    count_to_win = least_stars
    widest = np.inf
    for seed in np.flatnonzero(is_precise)[np.argsort((shapes[:, 0] + errors)[is_precise], kind="stable")]:
        if is_star[seed] or shapes[seed, 0] > widest:
            continue
        is_member = _is_alike(shapes - shapes[seed], np.hypot(errors, errors[seed])) & is_precise
        departures = shapes - _grown(is_member, shapes, errors, positions)
        is_member = _is_alike(departures, errors) & (errors < _USABLE)
        long_axes = departures[:, 0] + np.hypot(departures[:, 1], departures[:, 2])
        is_narrower = is_precise & ~is_member & (long_axes < -_TOLERANCE / 2)
        count = int(np.count_nonzero(is_member & is_precise))
        if count >= count_to_win and count > 2 * np.count_nonzero(is_narrower):
            is_star = is_member
            count_to_win = max(_FAR_LARGER * count, _CROWD) if widest == np.inf else count + 1
            widest = min(widest, shapes[seed, 0] + _NARROW)
    return is_star


def stellar_detections(images: Detections, least_stars: int = 2) -> Mask:
    """Return which images are sound ones of stars. Galaxies differ in shape, so two sources that agree are stars.

    Sources that several exposures show decide, if they can. The pieces of a satellite's trail are alike too.
    """
    shapes, errors, image_shapes = _by_source(images)
    positions = _medians(images.on_detector, images.source, len(shapes))
    is_precise = errors < _PRECISE
    is_star = _narrowest_group(shapes, errors, positions, is_precise & (np.bincount(images.source) > 1), least_stars)
    if not is_star.any():
        is_star = _narrowest_group(shapes, errors, positions, is_precise, least_stars)
    # One image may depart from its source by three times the tolerance, with no more allowance for its noise.
    is_usual = _is_alike((image_shapes - shapes[images.source]) / 3, images.errors / 3)
    return is_star[images.source] & is_usual


def may_be_galaxies(count: int, shape: Float64) -> bool:
    """Return whether some like sources are few and wide enough to be galaxies. `shape` is theirs against a given PSF.

    No galaxy is narrower than the PSF along any axis. A few that are wider may be alike by chance.
    """
    size, g1, g2 = shape
    is_wider = size > _TOLERANCE / 4 and size - np.hypot(g1, g2) > -_TOLERANCE / 4
    return bool(is_wider and count < _LEAST_WIDER)
