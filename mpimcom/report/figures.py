"""The report's figures. Each compares several runs, and is None where none of them has what it shows."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from mpimcom.analysis import statistics
from mpimcom.analysis.summary import Analysis, quantile
from mpimcom.arrays import Float64
from mpimcom.products.diagnostics import PHASES, RANK_PHASES
from mpimcom.products.maps import MAPS, decibels
from mpimcom.report.pictures import draw_plane, map_label, new_figure, plain, unit_label

Runs = Mapping[str, Analysis]
_PREVIEW_PIXELS = 500
_MOST_BARS = 64
LEAST_FOR_HISTOGRAMS = 30  # stars
LEAST_FOR_CORRELATIONS = 100  # at which a coefficient is good to 0.1


def _colour(runs: Runs, label: str) -> str:
    return f"C{list(runs).index(label)}"


def _legend(figure: Any, runs: Runs) -> None:
    if len(runs) > 1:
        lines = [figure.axes[0].plot([], [], color=_colour(runs, label))[0] for label in runs]
        figure.legend(lines, [plain(label) for label in runs], loc="outside upper center", ncols=min(len(runs), 4))


def previews(runs: Runs) -> list[Any]:
    """A figure for each plane, so that they can stand side by side or one under another."""
    drawn = []
    for (label, analysis), name in product(runs.items(), ("SCI", "ERR", "FIDELITY", "SIGMA", "EFFCOVER")):
        mosaic = analysis.mosaic
        if name == "SCI" or name in mosaic.any_block().map_names:
            figure, axes = new_figure(1, 1, 5.2, 4.2)
            image = mosaic.preview(name, mosaic.extent, _PREVIEW_PIXELS, analysis.target)
            wcs, unit = mosaic.preview_wcs(mosaic.extent, _PREVIEW_PIXELS), unit_label(mosaic.config, name)
            draw_plane(axes[0, 0], image, name, wcs, f"{label}: " * (len(runs) > 1) + name, unit)
            drawn.append(figure)
    return drawn


def block_grids(runs: Runs) -> Any:
    quantities = {
        "mean_coverage": "mean coverage [exposures]",
        "fidelity": "median fidelity [dB]",
        "core_time": "cost [core-seconds]",
    }
    figure, axes = new_figure(len(runs), len(quantities))
    for row, (label, analysis) in zip(axes, runs.items()):
        side = analysis.mosaic.config.blocks_per_side
        for place, (column, text) in zip(row, quantities.items()):
            grid = np.full(side * side, np.nan)
            grid[np.asarray(analysis.blocks["block"])] = analysis.blocks[column]
            if np.isnan(grid).all():
                place.set_axis_off()
                continue
            figure.colorbar(place.imshow(grid.reshape(side, side).T, origin="lower"), ax=place, label=text)
            place.set(xlabel="block x", ylabel="block y", title=plain(label), facecolor="0.8")
            for axis in (place.xaxis, place.yaxis):
                axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def binned_shares(values: Float64, counts: Float64, step: float, edges: Float64) -> Float64:
    """Each stored value stands for a range, a factor of `step` wide. Bins that took whole values would show a comb."""
    bounds = np.outer(values, [step**-0.5, step**0.5]).ravel()
    totals = np.column_stack([np.cumsum(counts) - counts, np.cumsum(counts)]).ravel()
    return np.diff(np.interp(edges, np.maximum.accumulate(bounds), totals)) / counts.sum()


def map_histograms(runs: Runs) -> list[Any]:
    drawn = []
    for kind in MAPS.values():
        found = {
            label: [np.asarray(analysis.histograms[kind.hdu][column], float) for column in ("value", "pixels")]
            for label, analysis in runs.items()
            if kind.hdu in analysis.histograms
        }
        if not found:
            continue
        figure, axes = new_figure(1, 1, 3.6, 3.0)
        step, is_leakage = 10 ** (1 / abs(kind.scale)), kind.letter == "U"
        limits = [quantile(values, counts, level) for values, counts in found.values() for level in (0.002, 0.998)]
        low, high = max(min(limits), 1e-14 * is_leakage) / step, max(*limits, 1e-14) * step
        edges = (np.geomspace if is_leakage else np.linspace)(low, high, 51)
        for label, (values, counts) in found.items():
            shares = binned_shares(values, counts, step, edges)
            axes[0, 0].stairs(shares, decibels(edges) if is_leakage else edges, color=_colour(runs, label))
        axes[0, 0].set(xlabel=map_label(kind.hdu), ylabel="share of pixels")
        axes[0, 0].xaxis.set_major_locator(MaxNLocator(4))
        _legend(figure, runs)
        drawn.append(figure)
    return drawn


def noise_spectra(runs: Runs, layer: str) -> Any:
    having = {label: analysis for label, analysis in runs.items() if layer in analysis.spectra_2d}
    figure, axes = new_figure(1, len(having) + 1)
    top = max(max(analysis.spectra_2d[layer].max() for analysis in having.values()), 1e-30)
    for place, (label, analysis) in zip(axes[0], having.items()):
        nyquist = 0.5 / analysis.mosaic.first.pixel_arcsec
        power = np.maximum(analysis.spectra_2d[layer], top * 1e-8)
        drawn = place.imshow(power, origin="lower", extent=[-nyquist, nyquist] * 2, norm=LogNorm(top * 1e-8, top))
        figure.colorbar(drawn, ax=place, label="power [arcsec²]")
        place.set(xlabel="u [cycles / arcsec]", ylabel="v [cycles / arcsec]", title=plain(f"{label}: {layer}"))
        for rows in analysis.spectra_1d[layer].group_by("coverage_bin").groups:
            k, low, high = (rows[name][0] for name in ("coverage_bin", "coverage_low", "coverage_high"))
            style = (
                {"color": _colour(runs, label), "ls": ("-", "--", "-.", ":", (0, (5, 5)))[k]} if len(runs) > 1 else {}
            )
            depth = f"{low:.1f}" if low == high else f"{low:.1f}–{high:.1f}"
            name = plain(f"{label}, " * (len(runs) > 1) + f"coverage {depth}")
            power = np.maximum(rows["power"].value, top * 1e-12)
            axes[0, -1].errorbar(rows["frequency"].value, power, rows["error"].value, label=name, **style)
    axes[0, -1].set(
        xlabel="frequency [cycles / arcsec]", ylabel="power [arcsec²]", yscale="log", title="Mean in annuli"
    )
    axes[0, -1].legend(fontsize=7)
    return figure


def enough_stars(runs: Runs, least: int) -> dict[str, Any]:
    pairs = {label: statistics.measured_stars(analysis.stars) for label, analysis in runs.items()}
    return {label: pair[1] for label, pair in pairs.items() if pair and len(pair[1]) >= least}


def star_errors(runs: Runs) -> Any:
    found = enough_stars(runs, LEAST_FOR_HISTOGRAMS)
    if not found:
        return None
    figure, axes = new_figure(1, len(statistics.ERRORS), 3.1, 3.0)
    for place, (name, text) in zip(axes[0], statistics.ERRORS.items()):
        logs = {
            label: np.log10(np.clip(np.nan_to_num(np.asarray(stars[name])), 1e-9, 1e9))
            for label, stars in found.items()
        }
        edges = np.linspace(min(map(np.min, logs.values())) - 0.3, max(map(np.max, logs.values())) + 0.3, 25)
        for label, values in logs.items():
            place.hist(values, edges, histtype="step", color=_colour(runs, label))
        place.set(xlabel=f"log₁₀ {text}", ylabel="stars")
        place.yaxis.set_major_locator(MaxNLocator(integer=True))
    _legend(figure, runs)
    return figure


def heat_maps(runs: Runs) -> Any:
    found = {
        label: statistics.correlations(stars) for label, stars in enough_stars(runs, LEAST_FOR_CORRELATIONS).items()
    }
    if not (found := {label: result for label, result in found.items() if result[0]}):
        return None
    figure, axes = new_figure(1, len(found), 5.4, 4.6)
    for place, (label, (names, pearson, spearman)) in zip(axes[0], found.items()):
        matrix = np.tril(pearson) + np.triu(spearman, 1)
        figure.colorbar(place.imshow(matrix, vmin=-1, vmax=1, cmap="RdBu"), ax=place, label="correlation")
        for (row, column), value in np.ndenumerate(matrix):
            place.text(
                column, row, f"{value:.2f}", ha="center", va="center", size=7, color="w" if abs(value) > 0.6 else "k"
            )
        place.set_xticks(range(len(names)), names, rotation=45)
        place.set_yticks(range(len(names)), names)
        place.set_title(plain(label))
    return figure


def time_spent(runs: Runs) -> Any:
    timed = {label: analysis.seconds for label, analysis in runs.items() if analysis.seconds}
    if not timed:
        return None
    figure, axes = new_figure(len(timed), 2, 5.8, 3.3)
    phases, colours = np.array(PHASES + RANK_PHASES), colormaps["tab20"](np.arange(len(PHASES + RANK_PHASES)))
    for (by_phase, by_rank), (label, seconds) in zip(axes, timed.items()):
        table, ranks = np.array(list(seconds.values())), np.array(list(seconds))
        used = [k for k in np.argsort(table.sum(0)) if table[:, k].sum() > 1e-3 * table.sum()]
        by_phase.barh(phases[used], table.sum(0)[used], color=colours[used])
        by_phase.set(xlabel="core-seconds", title=plain(f"{label}: by phase"))
        groups = np.array_split(np.arange(len(ranks)), min(len(ranks), _MOST_BARS))
        means, bottom = np.array([table[group].mean(0) for group in groups]), np.zeros(len(groups))
        for k in reversed(used):
            by_rank.bar(
                [ranks[group].mean() for group in groups],
                means[:, k],
                0.8 * len(groups[-1]),
                bottom=bottom,
                color=colours[k],
            )
            bottom = bottom + means[:, k]
        by_rank.set(xlabel="rank", ylabel="seconds", title="by rank, in the same colours")
        by_rank.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure
