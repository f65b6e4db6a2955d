"""One self-contained HTML page on one or more runs."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np

from mpimcom.analysis.summary import Analysis
from mpimcom.mosaic.verdict import judge
from mpimcom.products.maps import MAPS
from mpimcom.report import evidence, exposures, figures, lensing, opening
from mpimcom.report.corrections import HEADINGS, corrections
from mpimcom.report.facts import facts
from mpimcom.run.life import Ledger, State
from mpimcom.version import __version__

_WORST_BLOCKS = 5


@dataclass(frozen=True)
class Section:
    title: str
    text: str
    images: list["Image"]
    gaps: list[str]  # what is left out, and why


class Image(NamedTuple):
    png: str  # in base 64
    width: int


def _embedded(*drawn: Any) -> list[Image]:
    images = []
    for figure in filter(None, drawn):
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=100)
        images.append(Image(base64.b64encode(buffer.getvalue()).decode(), round(100 * figure.get_figwidth())))
    return images


def labelled(analyses: Sequence[Analysis]) -> dict[str, Analysis]:
    """Name each run by the first thing that tells them all apart."""
    configs = [analysis.mosaic.config for analysis in analyses]
    choices = (
        [config.kernel.name for config in configs],
        [config.band for config in configs],
        [Path(config.out).name for config in configs],
        [f"{k}: {Path(config.out).name}" for k, config in enumerate(configs, 1)],
    )
    return dict(zip(next(names for names in choices if len(set(names)) == len(names)), analyses))


def _failures(analysis: Analysis) -> list[str]:
    config = analysis.mosaic.config
    statuses = Ledger(config).statuses(list(analysis.problems), examine=False)
    failed = {each.number: each.detail for each in statuses if each.state is State.FAILED}
    notes = {number: f"block {config.geometry(number).name} failed: {why}" for number, why in failed.items()}
    return list((analysis.problems | notes).values())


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

    def too_few(least: int) -> list[str]:
        enough = figures.enough_stars(runs, least)
        return [f"{label}: left out, because it needs {least} injected stars." for label in runs if label not in enough]

    return [
        Section(
            "Previews",
            "The science layer and the maps. Grey has no data.",
            _embedded(*figures.previews(runs), mosaics and figures.block_grids(mosaics)),
            [],
        ),
        Section(
            "Input PSFs",
            "As the coadd took them: with the pixel response, in the middle of each detector.",
            _embedded(*(opening.input_psfs(label, analysis) for label, analysis in runs.items())),
            [],
        ),
        Section(
            "Quality maps",
            "Over all unpadded pixels. Fidelity is how well the PSF matches the target: 40 dB is 1%, and 60 dB 0.1%.",
            _embedded(*figures.map_histograms(runs)),
            absent_maps,
        ),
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
            too_few(figures.LEAST_FOR_HISTOGRAMS),
        ),
        Section(
            "Errors against diagnostics",
            "Pearson's below the diagonal and Spearman's above, of logarithms signed so that higher is better.",
            _embedded(figures.heat_maps(runs)),
            too_few(figures.LEAST_FOR_CORRELATIONS),
        ),
        Section(
            "Where the time went",
            "From each block's diagnostics.",
            _embedded(figures.time_spent(runs)),
            lacking("its blocks have no HDF5 diagnostics", lambda run: run.seconds),
        ),
    ]


def _variables(analysis: Analysis) -> tuple[list[list[str]], list[Image]]:
    rows, figure = opening.variables(analysis)
    return rows, _embedded(figure)


def _footprints(runs: dict[str, Analysis]) -> list[Image]:
    analyses = list(runs.values())
    if opening.are_bands_of_one_field(analyses):
        every = [record for analysis in analyses for record in analysis.exposures]
        return _embedded(exposures.footprint(", ".join(runs), replace(analyses[0], exposures=every)))
    return _embedded(*(exposures.footprint(label, run) for label, run in runs.items()))


def _summary(label: str, title: str, analysis: Analysis) -> dict[str, Any]:
    """Return what the page says of one run. `title` is for its pictures."""
    numbers = sorted([*analysis.blocks["block"].tolist(), *analysis.problems])
    measured = exposures.conditions(analysis)
    has_injected_sources = bool(analysis.stars or analysis.galaxies)
    return {
        "label": label,
        "verdict": judge(analysis.mosaic, numbers, analysis.stale),
        "facts": facts(analysis),
        "beside_mean": _embedded(evidence.beside_plain_mean(title, analysis)),
        "stacked_stars": _embedded(evidence.stacked_stars(title, analysis)),
        "worst": worst_blocks(analysis),
        "failures": _failures(analysis),
        "config": analysis.mosaic.config.to_json(),
        "exposures": exposures.exposure_rows(analysis, measured),
        "exposure_images": _embedded(evidence.each_exposure(measured)),
        "exposure_count": len(analysis.exposures),
        "variables": _variables(analysis),
        "lensing": lensing.lensing_section(analysis.lensing) if has_injected_sources else None,
        "lensing_images": _embedded(lensing.trend_figure(analysis.lensing), lensing.rho_figure(analysis.lensing)),
    }


def render_report(analyses: Sequence[Analysis]) -> str:
    runs = labelled(analyses)
    environment = jinja2.Environment(loader=jinja2.PackageLoader("mpimcom.report", "."), autoescape=True)
    summaries = [_summary(label, label if len(runs) > 1 else "the coadd", analysis) for label, analysis in runs.items()]
    cleaned = [(label, made, _embedded(made.figure)) for label, run in runs.items() if (made := corrections(run))]
    return environment.get_template("page.html").render(
        name=", ".join(dict.fromkeys(analysis.mosaic.name for analysis in analyses)),
        runs=summaries,
        cleaned=cleaned,
        correction_headings=HEADINGS,
        sections=sections(runs),
        lensing_headings=lensing.HEADINGS,
        version=__version__,
        footprints=_footprints(runs),
        coadd=_embedded(opening.coadd_picture(analyses)),
        variable_headings=opening.VARIABLE_HEADINGS,
        exposure_headings=exposures.HEADINGS,
    )
