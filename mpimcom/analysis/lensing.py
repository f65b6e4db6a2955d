"""Whether a coadd is fit for weak lensing: its shear biases and its PSF's errors, against the survey's requirements."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

from mpimcom.analysis.galaxies import matched_shapes, sheared_sets
from mpimcom.arrays import Complexes, Float64
from mpimcom.layers.registry import split_name

_COADD_SHARE = 1 / 3  # of the whole survey's budgets, which are those of Troxel et al. 2021 (arXiv:1912.09481)
MULTIPLICATIVE_LIMIT, ADDITIVE_LIMIT = _COADD_SHARE * 3.2e-4, _COADD_SHARE * 2.7e-4
ELLIPTICITY_LIMIT, SIZE_LIMIT = 5.7e-4, 3.6e-4  # our own; the second is on σ
RHO_LIMIT = 2 * ELLIPTICITY_LIMIT**2  # what ρ1 is if all stars share the error that each may have
LEAST_OBJECTS = 10
LEAST_FOR_RHO = 100
_LEAST_PAIRS = 50
_FIDELITY_STEP_DB = 5
_UNLIKE_THE_TARGET = ("nstar", "gstrstar")  # by their noise, and by their absence from some exposures
_STAR_ERRORS = {"g1": ELLIPTICITY_LIMIT, "g2": ELLIPTICITY_LIMIT, "size": SIZE_LIMIT}


class Standing(StrEnum):
    MEETS = "meets"
    FAILS = "fails"
    UNDECIDED = "undecided"


class Estimate(NamedTuple):
    value: float
    uncertainty: float

    def against(self, limit: float) -> Standing:
        """A verdict needs 2σ."""
        if abs(self.value) + 2 * self.uncertainty < limit:
            return Standing.MEETS
        return Standing.FAILS if abs(self.value) - 2 * self.uncertainty > limit else Standing.UNDECIDED


@dataclass(frozen=True)
class Lensing:
    """All of it is after the recommended cut. A table has no rows where its layers or objects are lacking."""

    requirements: Table  # m, c and the stars' rms errors, each with its uncertainty, its limit and a verdict
    trends: Table  # the stars' rms errors by coverage, and by fidelity
    rho: Table
    kept_share: float  # of the mosaic's area
    kept_share_of_deep: float  # of the area that has four or more exposures


def _ratio(above: Float64, below: Float64) -> Estimate:
    """Of two sums over galaxies."""
    value = above.sum() / below.sum()
    return Estimate(float(value), float(np.std(above - value * below, ddof=1) * np.sqrt(above.size) / abs(below.sum())))


def shear_biases(shears: Complexes, measured: Complexes, ideal: Complexes) -> dict[str, Estimate]:
    """Fit (1 + m) g + c to what an estimator would give that is calibrated on the ideal shapes.

    The shapes are (layer, galaxy). A component that the shears don't vary has no m of its own.
    """
    steps, errors = shears - shears.mean(), measured - ideal
    along = steps.conj() / np.sum(np.abs(steps) ** 2)
    slopes, responses = (along @ errors).real, (along @ ideal).real
    found = {"m": _ratio(slopes, responses)}
    for axis, part in (("1", np.real), ("2", np.imag)):
        if np.ptp(part(steps)) > 0.1 * np.abs(steps).max():
            found[f"m{axis}"] = _ratio(part(steps) @ part(errors), part(steps) @ part(ideal))
    unsheared = errors.mean(0) - slopes * shears.mean()
    return found | {"c1": _ratio(unsheared.real, responses), "c2": _ratio(unsheared.imag, responses)}


def _rms(values: Float64) -> Estimate:
    rms = float(np.sqrt(np.mean(values**2)))
    return Estimate(rms, float(np.std(values**2, ddof=1) / np.sqrt(values.size) / (2 * rms)) if rms else 0.0)


def _star_errors(stars: Any) -> dict[str, Float64]:
    return dict(zip(_STAR_ERRORS, (np.asarray(stars[name]) for name in ("SHAPE_G1", "SHAPE_G2", "SIZE_EXCESS"))))


def _trends(stars: Any) -> list[tuple[Any, ...]]:
    rows = []
    for name, step in (("coverage", 1), ("fidelity", _FIDELITY_STEP_DB)):
        lows = step * np.floor(np.asarray(stars[name.upper()]) / step)
        for low in np.unique(lows[np.isfinite(lows)]):
            if len(part := stars[lows == low]) >= LEAST_OBJECTS:
                rows.append((name, low, low + step, len(part), *(_rms(e).value for e in _star_errors(part).values())))
    return rows


def rho_statistics(ra: Float64, dec: Float64, shapes: Complexes, sizes: Float64) -> list[tuple[Any, ...]]:
    """Rows of separation in arcsec, pairs, ρ1, its uncertainty, ρ3, ρ4 and the correlation of the trace's error.

    `shapes` are along west and north, and `sizes` are fractional errors of σ.
    The target is round, so a star's shape is its error too: ρ2 is ρ1, and ρ5 is ρ4.
    """
    import treecorr

    traces, places = (1 + sizes) ** 2 - 1, {"ra": ra, "dec": dec, "ra_units": "deg", "dec_units": "deg"}
    plain, scaled = (treecorr.Catalog(g1=g.real, g2=g.imag, k=traces, **places) for g in (shapes, shapes * traces))
    bins = {"min_sep": 2.0, "max_sep": 2.0**13, "nbins": 12, "sep_units": "arcsec", "bin_slop": 0.1}
    first, third, fourth = (treecorr.GGCorrelation(**bins) for _ in range(3))
    first.process(plain, num_threads=1)
    third.process(scaled, num_threads=1)
    fourth.process(plain, scaled, num_threads=1)
    (size := treecorr.KKCorrelation(**bins)).process(plain, num_threads=1)
    columns = first.meanr, first.npairs, first.xip, np.sqrt(first.varxip), third.xip, fourth.xip, size.xi
    return [row for row in zip(*columns) if row[1] >= _LEAST_PAIRS]


def _rho_rows(stars: Any) -> list[tuple[Any, ...]]:
    if len(stars) < LEAST_FOR_RHO:
        return []
    ra, dec, g1, g2, sizes = (np.asarray(stars[name]) for name in ("RA", "DEC", "SKY_G1", "SKY_G2", "SIZE_EXCESS"))
    return rho_statistics(ra, dec, g1 + 1j * g2, sizes)


def _clean_stars(by_layer: Mapping[str, Any]) -> tuple[str, Any] | None:
    """The first layer that has enough measured stars which should look just like the target."""
    for layer, stars in by_layer.items():
        whole = stars[np.asarray(stars["COMPLETE"]) & np.isfinite(np.asarray(stars["WIDTH"]))]
        if split_name(layer)[0] not in _UNLIKE_THE_TARGET and np.count_nonzero(whole["KEPT"]) >= LEAST_OBJECTS:
            return layer, whole[np.asarray(whole["KEPT"])]
    return None


def _table(rows: list[tuple[Any, ...]], columns: dict[str, type], **units: str) -> Table:
    return Table(rows=rows or None, names=list(columns), dtype=list(columns.values()), units=units)


def assess(stars: Mapping[str, Any], galaxies: Mapping[str, Any], kept_share: float, of_deep: float) -> Lensing:
    """`stars` and `galaxies` are catalogues, by layer."""
    findings, trends, rho = [], [], []
    for layers in sheared_sets(galaxies):
        shears, measured, ideal = matched_shapes([galaxies[layer] for layer in layers])
        for name, found in shear_biases(shears, measured, ideal).items() if ideal.shape[1] >= LEAST_OBJECTS else ():
            limit = MULTIPLICATIVE_LIMIT if name.startswith("m") else ADDITIVE_LIMIT
            findings.append((name, layers[0], ideal.shape[1], found, limit))
    if chosen := _clean_stars(stars):
        layer, kept = chosen
        for name, errors in _star_errors(kept).items():
            findings.append((f"star_{name}", layer, len(kept), _rms(errors), _STAR_ERRORS[name]))
        trends, rho = _trends(kept), _rho_rows(kept)
    if rho:
        worst = max(rho, key=lambda row: abs(row[2]))
        findings.append(("rho1", layer, len(kept), Estimate(worst[2], worst[3]), RHO_LIMIT))
    rows = [(*first, *found, limit, found.against(limit).value) for *first, found, limit in findings]
    heads = {"quantity": str, "layer": str, "objects": int, "value": float, "uncertainty": float, "limit": float}
    rho_heads = dict.fromkeys(("separation", "pairs", "rho1", "rho1_uncertainty", "rho3", "rho4", "trace"), float)
    requirements = _table(rows, heads | {"verdict": str})
    requirements.meta.update(KEPT=kept_share, KEPTDEEP=of_deep)
    return Lensing(
        requirements,
        _table(
            trends, {"against": str, "low": float, "high": float, "stars": int} | dict.fromkeys(_STAR_ERRORS, float)
        ),
        _table(rho, {**rho_heads}, separation="arcsec"),
        kept_share,
        of_deep,
    )
