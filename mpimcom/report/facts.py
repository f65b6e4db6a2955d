"""The few figures of a run with which a report opens."""

import numpy as np
from scipy.signal import fftconvolve

from mpimcom.analysis.statistics import ERRORS, measured_stars, one_point
from mpimcom.analysis.summary import Analysis, quantile
from mpimcom.exposures.flux_units import AB_ZERO_POINT
from mpimcom.mosaic.psfs import full_width, target_psf
from mpimcom.products.maps import decibels

LEAST_STARS = 10  # for an rms that is good to a quarter


def map_level(analysis: Analysis, name: str, level: float) -> float:
    """Return a quantile of a map. A leakage of 1 marks where there are no data, and is left out."""
    if (table := analysis.histograms.get(name)) is None:
        return np.nan
    table = table[table["value"] < 1] if name == "FIDELITY" else table
    return quantile(np.asarray(table["value"]), np.asarray(table["pixels"]), level) if len(table) else np.nan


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
    rows["Injected stars"] = f"{len(stars)} in {layer}{', too few for statistics' * (not is_enough)}" if layer else "–"
    rms = {row["quantity"]: f"{row['rms']:.1e}" for row in one_point(stars)} if is_enough else {}
    rows |= {f"Rms {text}": rms.get(name, "–") for name, text in ERRORS.items()}
    rows["Cost"] = "–" if not cost else f"{cost:.0f} core-seconds" if cost < 3600 else f"{cost / 3600:,.1f} core-hours"
    events = [
        f"{count} {name.replace('_', ' ')}"
        for name, count in analysis.events.items()
        if count and name != "factor_flops"
    ]
    return rows | {"Solver events": ", ".join(events) or "–"}
