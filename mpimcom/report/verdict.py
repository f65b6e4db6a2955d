"""What a report says of a run in words: whether it is good, and its few figures."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.signal import fftconvolve

from mpimcom.analysis.statistics import ERRORS, measured_stars, one_point
from mpimcom.analysis.summary import Analysis, quantile
from mpimcom.errors import MpimcomError
from mpimcom.exposures.flux_units import AB_ZERO_POINT
from mpimcom.mosaic.psfs import full_width, target_psf
from mpimcom.planning.loading import calibrating_config
from mpimcom.products.maps import decibels
from mpimcom.run.calibrator import stored_calibration
from mpimcom.spelling import listed

GOOD_FIDELITY_DB = 50
GOOD_COVERAGE = 3
LEAST_STARS = 10  # for an rms that is good to a quarter
_GOOD_STAR_SIZE = 0.015


@dataclass(frozen=True)
class Verdict:
    headline: str
    sentences: list[str]
    is_good: bool


def map_level(analysis: Analysis, name: str, level: float) -> float:
    table = analysis.histograms.get(name)
    return np.nan if table is None else quantile(np.asarray(table["value"]), np.asarray(table["pixels"]), level)


def _concerns(analysis: Analysis) -> list[str]:
    blocks = analysis.blocks
    coverage, fidelity = np.asarray(blocks["mean_coverage"]), np.asarray(blocks["fidelity"])
    counts = {
        "missing, failed or damaged; run the mosaic again": len(analysis.problems),
        f"stale ({listed(list(dict.fromkeys(analysis.stale.values())), 2)}); run with --update": len(analysis.stale),
        "empty, because no exposure reaches there": (coverage == 0).sum(),
        f"under {GOOD_COVERAGE} exposures deep, too few to sample the sky well or to tell outliers": (
            (coverage > 0) & (coverage < GOOD_COVERAGE)
        ).sum(),
        f"off the target PSF by over {10 ** (-GOOD_FIDELITY_DB / 20):.1%} (a fidelity under {GOOD_FIDELITY_DB} dB); "
        "a wider target or a lower κ would help": (fidelity < GOOD_FIDELITY_DB).sum(),
        "showing stars of another size than the target PSF, so the input PSFs may be wrong": (
            np.abs(np.asarray(blocks["star_size_error"])) > _GOOD_STAR_SIZE
        ).sum(),
    }
    return [f"{count} {'blocks are' if count > 1 else 'block is'} {what}." for what, count in counts.items() if count]


def _unmended(analysis: Analysis) -> list[str]:
    """What the calibration found and could not put right."""
    with suppress(MpimcomError):
        config = analysis.mosaic.ledger.config
        if calibration := stored_calibration(calibrating_config(config)):
            counts = {"exposure(s) left out": len(calibration.left_out), "warning(s)": len(calibration.notes)}
            return [f"The calibration has {count} {what}, named below." for what, count in counts.items() if count]
    return []


def _real_stars(analysis: Analysis) -> str:
    errors = np.asarray(analysis.blocks["star_size_error"])
    if not np.isfinite(errors).any():
        return "It has too few bright stars to check its PSF on."
    return f"Its own stars differ from the target PSF by {np.nanmedian(errors):+.2%} in size."


def verdict(analysis: Analysis) -> Verdict:
    if concerns := _concerns(analysis) + _unmended(analysis):
        return Verdict("needs a look", [_real_stars(analysis), *concerns], False)
    leakage, depth = map_level(analysis, "FIDELITY", 0.5), np.mean(analysis.blocks["mean_coverage"])
    sharpness = (
        f"If the exposures' PSFs are as INPSF says, a typical pixel's is within {leakage**0.5:.2%} of the target."
        if leakage >= 0
        else "It has no fidelity map, so how well its PSF matches the target is unknown."
    )
    extent = f"Every block is there, {depth:.1f} exposures deep on average."
    return Verdict("is complete", [_real_stars(analysis), sharpness, extent], True)


def depth_magnitude(analysis: Analysis) -> float:
    """The AB magnitude of a star that a matched filter finds at 5σ, at a typical place in the middle of the mosaic."""
    mosaic, target = analysis.mosaic, analysis.target
    block = mosaic.middle_block(mosaic.extent)
    if "ERR" not in block.map_names or block.config.flux_unit != "nJy":
        return np.nan
    errors, psf = block.map("ERR", target)[::7, ::7], target_psf(mosaic, target)
    if not (errors := errors[errors > 0]).size:
        return np.nan
    variance = (psf * fftconvolve(psf, block.noise_correlation(target), "same")).sum() / (psf**2).sum() ** 2
    flux = 5 * np.median(errors) * mosaic.first.native_per_pixel**2 * np.sqrt(variance)
    return float(AB_ZERO_POINT - 2.5 * np.log10(flux))


def facts(analysis: Analysis) -> dict[str, str]:
    """A dash stands for what the run cannot support."""
    config, blocks = analysis.mosaic.config, analysis.blocks
    coverage, cost = np.asarray(blocks["mean_coverage"]), np.nansum(np.asarray(blocks["core_time"]))
    leakage, noise = (map_level(analysis, name, 0.5) for name in ("FIDELITY", "SIGMA"))
    estimated = " (estimated)" * (config.kernel.is_tiled)
    worst = decibels(map_level(analysis, "FIDELITY", 0.99))
    spread = f" (blocks: {coverage.min():.1f} to {coverage.max():.1f})" * (len(blocks) > 1)
    rows = {
        "Run": f"{analysis.mosaic.name} · {config.band} · {config.kernel}",
        "Blocks": f"{len(blocks)} of {len(blocks) + len(analysis.problems)}",
        "Mean coverage": f"{coverage.mean():.1f} exposures{spread}",
        "5σ depth": f"{depth:.1f} AB, for a point source" if np.isfinite(depth := depth_magnitude(analysis)) else "–",
        "PSF": f"{full_width(target_psf(analysis.mosaic, analysis.target)) * config.output_size[2]:.3g}″ wide",
        "Fidelity": f"median {decibels(leakage):.1f} dB, worst 1% under {worst:.1f} dB{estimated}"
        if leakage >= 0
        else "no map",
        "Noise Σ": f"median {noise:.3g} of an input pixel's variance{estimated}" if noise >= 0 else "no map",
    }
    layer, stars = measured_stars(analysis.stars) or ("", [])
    is_enough = len(stars) >= LEAST_STARS
    rows["Injected stars"] = (
        f"{len(stars)} in {layer}{', too few for statistics' * (not is_enough)}" if layer else "none"
    )
    rms = {row["quantity"]: f"{row['rms']:.1e}" for row in one_point(stars)} if is_enough else {}
    rows |= {f"Rms {text}": rms.get(name, "–") for name, text in ERRORS.items()}
    rows["Cost"] = "–" if not cost else f"{cost:.0f} core-seconds" if cost < 3600 else f"{cost / 3600:,.1f} core-hours"
    events = [
        f"{count} {name.replace('_', ' ')}"
        for name, count in analysis.events.items()
        if count and name != "factor_flops"
    ]
    return rows | {"Solver events": ", ".join(events) or "–"}
