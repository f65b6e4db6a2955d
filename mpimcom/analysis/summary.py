"""The paper's analysis of a mosaic or a suite of blocks, gathered one block at a time."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import product
from typing import Any

import numpy as np
from astropy.table import Table

from mpimcom.analysis import galaxies, noise, stars, statistics
from mpimcom.analysis.cuts import block_cut
from mpimcom.analysis.lensing import Lensing, assess
from mpimcom.arrays import Float32, Float64, Integers, Numbers, Reals, Rows
from mpimcom.config.model import Config
from mpimcom.errors import ConfigError, InputError
from mpimcom.geometry.block import wanted_blocks
from mpimcom.layers.grid import MAX_GRID_ORDER
from mpimcom.layers.registry import split_name
from mpimcom.mosaic.mosaic import Mosaic
from mpimcom.parallel.team import Team
from mpimcom.products.block import Block
from mpimcom.products.diagnostics import EVENTS, PHASES, RANK_PHASES, Diagnostics
from mpimcom.products.maps import DEEP_COVERAGE, MAPS, decibels
from mpimcom.products.record import ExposureRecord, reaching
from mpimcom.run.staleness import stale_blocks

_STAR_FAMILIES = ("gsstar", "cstar", "nstar", "gsfdstar", "gstrstar")
_NOISE_FAMILIES = ("whitenoise", "1fnoise", "labnoise", "noise")
_LEVELS = 65536
_COUNTED = MAPS | {"N": DEEP_COVERAGE}  # the forms whose stored values are the histograms' bins
_BLOCK_UNITS = {"fidelity": "dB", "worst_fidelity": "dB", "wall_time": "s", "core_time": "s"}


@dataclass
class Analysis:
    """What `analyse` has measured. The tables are astropy's, and have units.

    Attributes
    ----------
    blocks : Table
        A row for each block, with its mean coverage, the medians of its maps, and its cost.
    problems : dict
        Why each block that was left out is missing or damaged, by the block's number.
    histograms : dict of Table
        For each map, the number of pixels that have each stored value.
    spectra_1d, spectra_2d : dict
        For each noise layer, its power spectrum as a table of annuli, and as an image.
    stars, galaxies : dict of Table
        For each layer of injected sources, a row for each source.
    """

    mosaic: Mosaic
    target: int
    blocks: Table  # a row for each block: mean coverage, medians of the maps, and cost
    problems: dict[int, str]  # blocks that are missing or damaged
    histograms: dict[str, Table]  # by map: each stored value, and the unpadded pixels that have it
    spectra_2d: dict[str, Float64]  # by noise layer: the mean over blocks, in arcsec²
    spectra_1d: dict[str, Table]  # by noise layer: rows for each bin of mean coverage
    stars: dict[str, Table]  # by layer: the catalogue
    seconds: dict[int, Float64]  # by rank of the run: for each of PHASES and RANK_PHASES
    events: Counter[str]
    exposures: list[ExposureRecord] = field(default_factory=list)  # with their pixels summed over the blocks
    galaxies: dict[str, Table] = field(default_factory=dict)  # by layer, where the same ones have several shears
    kept_shares: tuple[float, float] = (np.nan, np.nan)  # by the lensing cut: of all the area, and of the deep
    stale: dict[int, str] = field(default_factory=dict)  # blocks whose exposures have changed, with the cause

    @cached_property
    def lensing(self) -> Lensing:
        """The shear biases and the PSF's errors. Its table `requirements` holds each against the survey's limit."""
        return assess(self.stars, self.galaxies, *self.kept_shares)

    def statistics(self, layer: str) -> Any:
        """Return a table of the rms, median and worst value of each of the stars' errors.

        Parameters
        ----------
        layer : str
            A key of `stars`.
        """
        return statistics.one_point(self.stars[layer])

    def correlations(self, layer: str) -> Any:
        """Return a table of Pearson's and Spearman's coefficients, among the stars' errors and the maps.

        Parameters
        ----------
        layer : str
            A key of `stars`.
        """
        labels, pearson, spearman = statistics.correlations(self.stars[layer])
        labels = [label.replace("Σ", "Sigma") for label in labels]
        rows = [(labels[i], labels[j], pearson[i, j], spearman[i, j]) for i in range(len(labels)) for j in range(i)]
        return Table(
            rows=rows or None, names=("first", "second", "pearson", "spearman"), dtype=(str, str, float, float)
        )


@dataclass
class _BlockRow:
    block: int
    name: str
    exposures: int
    mean_coverage: float
    fidelity: float = np.nan
    worst_fidelity: float = np.nan
    noise: float = np.nan
    wall_time: float = np.nan
    core_time: float = np.nan
    star_size_error: float = np.nan  # of the science layer's own stars


@dataclass
class _Totals:
    """One rank's share. Only the rows of blocks, exposures and sources grow with the mosaic."""

    blocks: list[_BlockRow] = field(default_factory=list)
    exposures: dict[tuple[int, int], ExposureRecord] = field(default_factory=dict)
    sources: list[tuple[str, Rows]] = field(default_factory=list)
    sums: defaultdict[tuple[Any, ...], Any] = field(default_factory=lambda: defaultdict(int))


def quantile(values: Reals, counts: Numbers, level: float) -> float:
    """Of a histogram whose values rise."""
    return float(values[np.searchsorted(np.cumsum(counts), level * counts.sum())])


def _histogram(letter: str, counts: Integers) -> tuple[Float32, Integers]:
    kind, used = _COUNTED[letter], np.flatnonzero(counts)
    values = kind.decode(used + np.iinfo(kind.dtype).min)
    return np.sort(values), counts[used][np.argsort(values)]


def mean_coverage(block: Block, target: int = 0) -> float:
    inner = block.geometry.unpadded.within(block.geometry.stamps)
    return float(np.count_nonzero(block.weights[target][inner], axis=0).mean())


def _add_exposures(sums: dict[tuple[int, int], ExposureRecord], records: Iterable[ExposureRecord]) -> None:
    for record in records:
        known = sums.get(record.key) or replace(record, stamps={}, pixels=0, outliers=0)
        sums[record.key] = replace(
            known, pixels=known.pixels + record.pixels, outliers=known.outliers + record.outliers
        )


def _add_cost(totals: _Totals, mosaic: Mosaic, row: _BlockRow) -> None:
    _add_exposures(totals.exposures, (replace(record, outliers=0) for record in mosaic.block(row.block).records))
    with suppress(InputError):  # PyIMCOM's blocks have no diagnostics
        found = Diagnostics.read(mosaic.outputs.diagnostics(row.block))
        for rows, phases in ((found.stamps, PHASES), (found.ranks, RANK_PHASES)):
            for rank in np.unique(rows["rank"]).tolist():
                for phase in phases:
                    totals.sums["seconds", rank, phase] += float(rows[f"seconds_{phase}"][rows["rank"] == rank].sum())
        _add_exposures(totals.exposures, reaching(found.inputs))
        for event in EVENTS:
            totals.sums["events", event] += int(found.stamps[event].sum())
        row.star_size_error = found.run.star_size_error if found.run.stars else np.nan
        row.wall_time, row.core_time = found.run.wall_seconds, sum(found.seconds_by_phase().values())


def _add_block(totals: _Totals, mosaic: Mosaic, number: int, target: int, coverage: float, coverage_bin: int) -> None:
    block, own = mosaic.block(number), mosaic.own_pixels(number)
    row = _BlockRow(number, block.geometry.name, len(block.exposures), coverage)
    _add_cost(totals, mosaic, row)
    for letter, kind in _COUNTED.items():
        if kind.hdu in block.map_names and coverage:
            stored = kind.encode(mosaic.read(kind.hdu, own, target)).ravel().astype(np.int32)
            counts = np.bincount(stored - np.iinfo(kind.dtype).min, minlength=_LEVELS)
            totals.sums["histogram", letter] += counts
            median, worst = (quantile(*_histogram(letter, counts), level) for level in (0.5, 0.99))
            if letter == "U":
                row.fidelity, row.worst_fidelity = float(decibels(median)), float(decibels(worst))
            elif letter == "S":
                row.noise = median
    totals.blocks.append(row)
    for layer in dict.fromkeys(block.layer_names):
        if split_name(layer)[0] in _NOISE_FAMILIES and coverage and own.shape[0] >= 2 * noise.BINNING:
            power = noise.power_2d(np.nan_to_num(mosaic.read(layer, own, target)), mosaic.first.pixel_arcsec)
            totals.sums["power", layer, coverage_bin] += power
            totals.sums["powers", layer, coverage_bin] += 1


def _star_layers(block: Block, asked: Sequence[str] | None) -> dict[str, int]:
    """Return the grid order of each star layer. A name may end in @ORDER."""
    if asked is None:
        asked = [name for family in _STAR_FAMILIES for name in block.layer_names if split_name(name)[0] == family]
    chosen = {}
    for text in asked:
        name, _, order = text.partition("@")
        name = block.layer_names[block.layer_index(name)]
        order = order or str(split_name(name)[1])
        if not (order.isascii() and order.isdigit() and int(order) <= MAX_GRID_ORDER):
            raise ConfigError(f"--stars {text}: give a grid order up to {MAX_GRID_ORDER}, as in {name}@14")
        chosen[name] = int(order)
    return chosen


def _catalogue(mosaic: Mosaic, layer: str, rows: Rows, target: int) -> Any:
    table = Table(rows, units=stars.UNITS)
    pixel, (family, _, options) = mosaic.first.pixel_arcsec, split_name(layer)
    psf = mosaic.config.target_psfs.on_output_pixels(target, 2 * stars.RADIUS + 1)
    ideal = stars.measure(psf, stars.RADIUS, stars.RADIUS, pixel)
    statistics.add_errors(table, ideal, float(options[0]) if family == "nstar" else 1.0, pixel)
    return table


def _spectra(sums: dict[tuple[Any, ...], Any], layer: str, edges: Float64, pixel_arcsec: float) -> tuple[Any, Any]:
    bins = sorted(key[2] for key in sums if key[:2] == ("power", layer))
    rows = []
    for k in bins:
        count = sums["powers", layer, k]
        rows += [
            (k, *edges[k : k + 2], count, *ring)
            for ring in zip(*noise.power_1d(sums["power", layer, k] / count, pixel_arcsec))
        ]
    names = ("coverage_bin", "coverage_low", "coverage_high", "blocks", "frequency", "power", "error")
    table = Table(rows=rows, names=names, units={"frequency": "1/arcsec", "power": "arcsec2", "error": "arcsec2"})
    return sum(sums["power", layer, k] for k in bins) / sum(sums["powers", layer, k] for k in bins), table


def analyse(
    source: Mosaic | Config | str | os.PathLike[str],
    blocks: Sequence[int] | None = None,
    *,
    star_layers: Sequence[str] | None = None,
    target: int = 0,
    comm: Any = None,
) -> Analysis:
    """Measure a mosaic's maps, its noise layers, and its injected stars and galaxies.

    Parameters
    ----------
    source : Mosaic, Config or path
        The mosaic, or whatever `Mosaic` takes.
    blocks : list of int, optional
        The numbers of the blocks to measure. By default it is all of them.
    star_layers : list of str, optional
        The layers in which to measure stars. By default it is every layer of injected stars. "SCI@14" means the science
        layer, at the points of the HEALPix grid of order 14.
    target : int
        The number of the target PSF, where the run has several.
    comm : optional
        An mpi4py communicator, every rank of which must make the call.

    Returns
    -------
    Analysis
        The tables that `mpimcom analyse` writes.

    Examples
    --------
    >>> analysis = mpimcom.analyse("config.json")
    >>> list(analysis.stars)
    ['cstar15']
    >>> errors = analysis.statistics("cstar15")
    """
    world = Team(comm)
    mosaic: Mosaic = world.by_leader(lambda: source if isinstance(source, Mosaic) else Mosaic(source))
    numbers = list(wanted_blocks(mosaic.config.grid) if blocks is None else blocks)
    layers = world.by_leader(lambda: _star_layers(mosaic.any_block(), star_layers))
    world.by_leader(lambda: mosaic.any_block().require_target(target))

    def first_look(number: int) -> float | str:
        if number not in mosaic.paths:
            return mosaic.problems.get(number, f"block {mosaic.config.geometry(number).name} is missing")
        try:
            mosaic.block(number).verify()
            return mean_coverage(mosaic.block(number), target)
        except InputError as error:
            return str(error)

    looks = dict(zip(numbers, world.map(first_look, numbers)))
    problems = {number: look for number, look in looks.items() if isinstance(look, str)}
    coverages = {number: look for number, look in looks.items() if not isinstance(look, str)}
    if not coverages:
        raise InputError(
            f"{mosaic.config.out}: none of the chosen blocks can be used; {next(iter(problems.values()), '')}"
        )
    mosaic = mosaic.without(problems)
    edges, bins = noise.coverage_bins(np.array([c for c in coverages.values() if c] or [0.0]))
    bin_of = dict(zip((number for number, coverage in coverages.items() if coverage), bins.tolist()))
    mine, cut_of = _Totals(), lru_cache(maxsize=1)(lambda number: block_cut(mosaic, number, target))
    sets = galaxies.sheared_sets(name for name in mosaic.config.layers if name not in layers)
    sheared = [name for names in sets for name in names]

    def work() -> None:
        for number, layer in _share(list(product(coverages, ["", *layers, *sheared])), world):
            cut = cut_of(number)
            if not layer:
                _add_block(mine, mosaic, number, target, coverages[number], bin_of.get(number, 0))
                mine.sums["area",] += np.array([cut.is_kept.sum(), cut.is_deep.sum(), cut.is_deep.size])
            elif layer in layers:
                mine.sources.append((layer, stars.block_stars(mosaic, number, layer, layers[layer], cut, target)))
            else:
                mine.sources.append((layer, galaxies.block_galaxies(mosaic, number, layer, cut, target)))

    world.together(work)
    shares = world.gather(mine)
    analysis = world.by_leader(lambda: _combine(mosaic, target, shares, problems, edges, list(layers), sheared))
    return replace(analysis, stale=stale_blocks(mosaic.ledger, list(coverages), world))


def _share(tasks: list[tuple[int, str]], world: Team) -> list[tuple[int, str]]:
    """One stretch of them, so that a rank opens few blocks."""
    return tasks[len(tasks) * world.rank // world.size : len(tasks) * (world.rank + 1) // world.size]


def _combine(
    mosaic: Mosaic,
    target: int,
    shares: list[_Totals],
    problems: dict[int, str],
    edges: Float64,
    star_layers: list[str],
    galaxy_layers: list[str],
) -> Analysis:
    sums: defaultdict[tuple[Any, ...], Any] = defaultdict(int)
    exposures: dict[tuple[int, int], ExposureRecord] = {}
    for share in shares:
        _add_exposures(exposures, share.exposures.values())
        for key, value in share.sums.items():
            sums[key] += value
    rows = sorted((row for share in shares for row in share.blocks), key=lambda row: row.block)
    histograms = {
        MAPS[letter].hdu: Table(_histogram(letter, sums["histogram", letter]), names=("value", "pixels"))
        for letter in MAPS
        if ("histogram", letter) in sums
    }
    noise_layers = [layer for layer in mosaic.config.layers if any(key[:2] == ("power", layer) for key in sums)]
    spectra = {layer: _spectra(sums, layer, edges, mosaic.first.pixel_arcsec) for layer in noise_layers}
    found = [pair for share in shares for pair in share.sources]
    sources = {
        layer: np.sort(np.concatenate([part for name, part in found if name == layer]), order=["BLOCK", "INDEX"])
        for layer in star_layers + galaxy_layers
    }
    kept, deep, area = sums["area",].tolist()
    ranks = sorted({key[1] for key in sums if key[0] == "seconds"})
    return Analysis(
        mosaic,
        target,
        Table([asdict(row) for row in rows], units=_BLOCK_UNITS),
        problems,
        histograms,
        {layer: pair[0] for layer, pair in spectra.items()},
        {layer: pair[1] for layer, pair in spectra.items()},
        {layer: _catalogue(mosaic, layer, sources[layer], target) for layer in star_layers},
        {rank: np.array([sums["seconds", rank, phase] for phase in PHASES + RANK_PHASES], float) for rank in ranks},
        Counter({event: sums["events", event] for event in EVENTS}),
        [exposures[key] for key in sorted(exposures)],
        {layer: Table(sources[layer], units={"RA": "deg", "DEC": "deg"}) for layer in galaxy_layers},
        (kept / area, kept / max(deep, 1)),
    )
