"""What a report says of a run in words: whether it is good, and its few figures."""

from dataclasses import dataclass

import numpy as np

from mpimcom.analysis.statistics import ERRORS, measured_stars, one_point
from mpimcom.analysis.summary import Analysis, quantile
from mpimcom.products.maps import decibels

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


def verdict(analysis: Analysis) -> Verdict:
    if concerns := _concerns(analysis):
        return Verdict("needs a look", concerns, False)
    leakage, depth = map_level(analysis, "FIDELITY", 0.5), np.mean(analysis.blocks["mean_coverage"])
    sharpness = (
        f"At a typical pixel its PSF is within {leakage**0.5:.2%} of the one that was asked for."
        if leakage >= 0
        else "It has no fidelity map, so how well its PSF matches the target is unknown."
    )
    return Verdict("is complete", [f"Every block is there, {depth:.1f} exposures deep on average.", sharpness], True)


def facts(analysis: Analysis) -> dict[str, str]:
    """A dash stands for what the run cannot support."""
    config, blocks = analysis.mosaic.config, analysis.blocks
    coverage, cost = np.asarray(blocks["mean_coverage"]), np.nansum(np.asarray(blocks["core_time"]))
    leakage, noise = (map_level(analysis, name, 0.5) for name in ("FIDELITY", "SIGMA"))
    estimated = " (estimated)" * (config.kernel == "Sky")
    worst = decibels(map_level(analysis, "FIDELITY", 0.99))
    spread = f" (blocks: {coverage.min():.1f} to {coverage.max():.1f})" * (len(blocks) > 1)
    rows = {
        "Run": f"{analysis.mosaic.name} · {config.filter_name} · {config.kernel}",
        "Blocks": f"{len(blocks)} of {len(blocks) + len(analysis.problems)}",
        "Mean coverage": f"{coverage.mean():.1f} exposures{spread}",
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
