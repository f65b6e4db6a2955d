"""One self-contained HTML page on one or more runs."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from mpimcom.analysis.statistics import ERRORS, one_point
from mpimcom.analysis.summary import Analysis, quantile
from mpimcom.geometry.block import BlockGeometry
from mpimcom.products.maps import MAPS, decibels
from mpimcom.report import figures
from mpimcom.report.corrections import HEADINGS, corrections
from mpimcom.run.life import Ledger, State
from mpimcom.version import __version__

GOOD_FIDELITY_DB = 50
GOOD_COVERAGE = 3
_WORST_BLOCKS = 5


@dataclass(frozen=True)
class Section:
    title: str
    text: str
    images: list[str]
    gaps: list[str]  # what is left out, and why


def _embedded(*drawn: Any) -> list[str]:
    images = []
    for figure in filter(None, drawn):
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=100)
        images.append(base64.b64encode(buffer.getvalue()).decode())
    return images


def labelled(analyses: Sequence[Analysis]) -> dict[str, Analysis]:
    """Name each run by the first thing that tells them all apart."""
    configs = [analysis.mosaic.config for analysis in analyses]
    choices = (
        [config.kernel for config in configs],
        [config.filter_name for config in configs],
        [Path(config.out).name for config in configs],
        [f"{k}: {Path(config.out).name}" for k, config in enumerate(configs, 1)],
    )
    return dict(zip(next(names for names in choices if len(set(names)) == len(names)), analyses))


def _level(analysis: Analysis, name: str, level: float) -> float:
    table = analysis.histograms.get(name)
    return np.nan if table is None else quantile(np.asarray(table["value"]), np.asarray(table["pixels"]), level)


def _failures(analysis: Analysis) -> list[str]:
    config = analysis.mosaic.config
    statuses = Ledger(config).statuses(list(analysis.problems), examine=False)
    failed = {each.number: each.detail for each in statuses if each.state is State.FAILED}
    notes = {number: f"block {BlockGeometry(config, number).name} failed: {why}" for number, why in failed.items()}
    return list((analysis.problems | notes).values())


def concerns(analysis: Analysis) -> list[str]:
    blocks = analysis.blocks
    coverage, fidelity = np.asarray(blocks["mean_coverage"]), np.asarray(blocks["fidelity"])
    counts = {
        "missing, failed or damaged": len(analysis.problems),
        "with no exposure": (coverage == 0).sum(),
        f"under {GOOD_COVERAGE} exposures deep": ((coverage > 0) & (coverage < GOOD_COVERAGE)).sum(),
        f"with a median fidelity under {GOOD_FIDELITY_DB} dB": (fidelity < GOOD_FIDELITY_DB).sum(),
    }
    return [f"{count} block{'s' * int(count > 1)} {what}" for what, count in counts.items() if count]


def facts(analysis: Analysis) -> dict[str, str]:
    config, blocks = analysis.mosaic.config, analysis.blocks
    coverage, cost = np.asarray(blocks["mean_coverage"]), np.nansum(np.asarray(blocks["core_time"]))
    leakage, noise = (_level(analysis, name, 0.5) for name in ("FIDELITY", "SIGMA"))
    estimated = " (estimated)" * (config.kernel == "Sky")
    worst = decibels(_level(analysis, "FIDELITY", 0.99))
    rows = {
        "Run": f"{config.out} · {config.filter_name} · {config.kernel}",
        "Blocks": f"{len(blocks)} of {len(blocks) + len(analysis.problems)}",
        "Mean coverage": f"{coverage.mean():.2f} exposures (blocks: {coverage.min():.1f} to {coverage.max():.1f})",
        "Fidelity": f"median {decibels(leakage):.1f} dB, worst 1% under {worst:.1f} dB{estimated}"
        if leakage >= 0
        else "no map",
        "Noise Σ": f"median {noise:.3g}{estimated}" if noise >= 0 else "no map",
    }
    layer, stars = figures.measured_stars(analysis) or ("", [])
    rows["Stars"] = f"{len(stars)} in {layer}" if layer else "none measured"
    rms = {row["quantity"]: f"{row['rms']:.2e}" for row in one_point(stars)} if layer else {}
    rows |= {f"Rms {text}": rms.get(name, "–") for name, text in ERRORS.items()}
    rows["Cost"] = f"{cost / 3600:.3g} core-hours" if cost else "no diagnostics"
    events = [
        f"{count} {name.replace('_', ' ')}"
        for name, count in analysis.events.items()
        if count and name != "factor_flops"
    ]
    return rows | {"Solver events": ", ".join(events) or "none" if cost else "no diagnostics"}


def worst_blocks(analysis: Analysis) -> list[list[str]]:
    blocks = analysis.blocks
    order = np.lexsort((np.asarray(blocks["mean_coverage"]), np.nan_to_num(np.asarray(blocks["fidelity"]))))
    forms = {"mean_coverage": ".2f", "fidelity": ".1f", "worst_fidelity": ".1f", "noise": ".3g"}
    return [
        [row["name"], *(format(row[name], form) if np.isfinite(row[name]) else "–" for name, form in forms.items())]
        for row in blocks[order[:_WORST_BLOCKS]]
    ]


def sections(runs: dict[str, Analysis]) -> list[Section]:
    def lacking(what: str, has: Any) -> list[str]:
        return [f"{label}: left out, because {what}." for label, analysis in runs.items() if not has(analysis)]

    absent_maps = [
        f"{label} has no {', '.join(names)} map."
        for label, analysis in runs.items()
        if (names := [kind.hdu for kind in MAPS.values() if kind.hdu not in analysis.histograms and kind.letter != "K"])
    ]
    noise_layers = dict.fromkeys(layer for analysis in runs.values() for layer in analysis.spectra_2d)
    mosaics = {label: analysis for label, analysis in runs.items() if analysis.mosaic.config.blocks_per_side > 1}
    no_stars = lacking("it has no star layer, or no grid star falls in its blocks", figures.measured_stars)
    few_stars = lacking(
        "it has under three stars", lambda run: (pair := figures.measured_stars(run)) and len(pair[1]) > 2
    )
    return [
        Section(
            "Previews",
            "The science layer and the maps. Grey has no data.",
            _embedded(figures.previews(runs), mosaics and figures.block_grids(mosaics)),
            [],
        ),
        Section("Quality maps", "Over all unpadded pixels.", _embedded(figures.map_histograms(runs)), absent_maps),
        Section(
            "Noise power spectra",
            "Averaged over blocks, and then in annuli for each bin of mean coverage.",
            [image for layer in noise_layers for image in _embedded(figures.noise_spectra(runs, layer))],
            lacking("it has no noise layer", lambda run: run.spectra_2d),
        ),
        Section(
            "Star errors",
            "Injected stars against the target PSF. Left is better.",
            _embedded(figures.star_errors(runs)),
            no_stars,
        ),
        Section(
            "Errors against diagnostics",
            "Pearson's below the diagonal and Spearman's above, of logarithms signed so that higher is better.",
            _embedded(figures.heat_maps(runs)),
            few_stars,
        ),
        Section(
            "Where the time went",
            "From each block's diagnostics.",
            _embedded(figures.time_spent(runs)),
            lacking("its blocks have no HDF5 diagnostics", lambda run: run.seconds),
        ),
    ]


def render_report(analyses: Sequence[Analysis]) -> str:
    runs = labelled(analyses)
    environment = jinja2.Environment(loader=jinja2.PackageLoader("mpimcom.report", "."), autoescape=True)
    summaries = [
        {
            "label": label,
            "concerns": concerns(analysis),
            "facts": facts(analysis),
            "worst": worst_blocks(analysis),
            "failures": _failures(analysis),
            "config": analysis.mosaic.config.to_json(),
            "has_fidelity": "FIDELITY" in analysis.histograms,
        }
        for label, analysis in runs.items()
    ]
    cleaned = [(label, made, _embedded(made.figure)) for label, run in runs.items() if (made := corrections(run))]
    return environment.get_template("page.html").render(
        name=", ".join(dict.fromkeys(analysis.mosaic.name for analysis in analyses)),
        runs=summaries,
        cleaned=cleaned,
        correction_headings=HEADINGS,
        sections=sections(runs),
        version=__version__,
        good_fidelity=GOOD_FIDELITY_DB,
        good_coverage=GOOD_COVERAGE,
    )
