"""Patches, which are the results of tasks, and the block that they add up to."""

from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, field

import numpy as np

from mpimcom.arrays import Float32, Float64, Mask, Numbers, Rows, Stored
from mpimcom.geometry.block import BlockGeometry, fade_weights
from mpimcom.geometry.window import Window
from mpimcom.products.diagnostics import STAMP_ROW, TILE_ROW, VARIABLE_ROW
from mpimcom.psf.colour import Passband
from mpimcom.recipe.recipe import Recipe

REJECTED_PIXEL = np.dtype([("exposure", "i4"), ("column", "i2"), ("row", "i2"), ("kind", "i2"), ("xy", "f8", 2)])
SOURCE_MISFIT = np.dtype([("exposure", "i4"), ("squared", "f4"), ("x", "f8"), ("y", "f8")])
HALVES_SAMPLE = np.dtype([("x", "i4"), ("y", "i4"), ("science", "f4"), ("probe", "f4")])


@dataclass
class Findings:
    """What the cleaning and the checks found. Places are the block's pixels."""

    rejected: Rows = field(default_factory=lambda: np.zeros(0, REJECTED_PIXEL))
    variables: Rows = field(default_factory=lambda: np.zeros(0, VARIABLE_ROW))
    unfit: Float64 = field(default_factory=lambda: np.zeros((0, 2)))  # where no sky explains the exposures
    misfits: Rows = field(default_factory=lambda: np.zeros(0, SOURCE_MISFIT))  # of bright sources in each exposure
    halves: Rows = field(default_factory=lambda: np.zeros(0, HALVES_SAMPLE))  # the difference of two halves of them

    def to_arrays(self) -> dict[str, Stored]:
        return dict(vars(self))

    @classmethod
    def from_arrays(cls, arrays: dict[str, Stored]) -> "Findings":
        return cls(*(arrays.get(name, none) for name, none in vars(cls()).items()))

    @classmethod
    def joined(cls, parts: Sequence["Findings"]) -> "Findings":
        return cls(*(np.concatenate(each) for each in zip(*(vars(part).values() for part in (cls(), *parts)))))

    def within(self, pixels: Window) -> "Findings":
        return Findings(
            self.rejected[pixels.holds(*self.rejected["xy"].T[::-1])],
            self.variables[pixels.holds(self.variables["y"], self.variables["x"])],
            self.unfit[pixels.holds(*self.unfit.T[::-1])],
            self.misfits[pixels.holds(self.misfits["y"], self.misfits["x"])],
            self.halves[pixels.holds(self.halves["y"], self.halves["x"])],
        )


@dataclass
class ReachedPsfs:
    """The PSF that the coadd has, in regions of a block."""

    places: Float64  # (region, 2): x and y
    stamps: Float32  # (target, region, kind, y, x): its error, and then its change with each term of colour


@dataclass
class Patch:
    """The faded coadd of a rectangle of stamps."""

    stamps: Window
    images: Float32  # (target, layer and then map, y, x)
    weights: Float32  # (target, exposure, stamp y, stamp x)
    stamp_rows: Rows
    tile_rows: Rows
    unconverged: Mask  # for each target
    findings: Findings = field(default_factory=Findings)
    psfs: ReachedPsfs | None = None

    @classmethod
    def empty(cls, recipe: Recipe, geometry: BlockGeometry, stamps: Window, exposures: int) -> "Patch":
        planes = recipe.solved_layers + len(recipe.solved_maps)
        images = np.zeros((len(recipe.targets), planes, *geometry.faded(stamps).shape), np.float32)
        weights = np.zeros((len(recipe.targets), exposures, *stamps.shape), np.float32)
        return cls(stamps, images, weights, np.zeros(0, STAMP_ROW), np.zeros(0, TILE_ROW), np.zeros(len(images), bool))

    def to_arrays(self) -> dict[str, Stored]:
        arrays: dict[str, Stored] = {name: part for name, part in vars(self).items() if isinstance(part, np.ndarray)}
        psfs: dict[str, Stored] = {"psf_places": self.psfs.places, "psf_stamps": self.psfs.stamps} if self.psfs else {}
        return arrays | self.findings.to_arrays() | psfs | {"stamps": np.array(astuple(self.stamps))}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Stored]) -> "Patch":
        stamps = Window(*arrays["stamps"].tolist())
        flags = arrays.get("unconverged", np.zeros(len(arrays["images"]), bool))  # format 1 kept no such patch
        parts = (arrays[name] for name in ("images", "weights", "stamp_rows", "tile_rows"))
        images, weights, stamp_rows, tile_rows = parts
        psfs = ReachedPsfs(arrays["psf_places"], arrays["psf_stamps"]) if "psf_places" in arrays else None
        return cls(stamps, images, weights, stamp_rows, tile_rows, flags, Findings.from_arrays(arrays), psfs)


@dataclass
class Coadd:
    layers: Float32  # (target, layer, y, x)
    maps: dict[str, Numbers]  # by letter: (target, y, x)
    weights: Float32
    stamp_rows: Rows
    tile_rows: Rows
    probe: Float32 | None = None  # (target, y, x): the coadd of pure noise
    no_data: Mask | None = None  # (y, x)
    correlation: Float32 | None = None  # (target, y offset, x offset), of the noise
    unconverged: Sequence[tuple[int, Window]] = ()  # targets and stamps
    findings: Findings = field(default_factory=Findings)
    psfs: ReachedPsfs | None = None
    passband: Passband | None = None
    target_psf: Float64 | None = None  # on output pixels, where the config alone does not tell it


def computed_fade(geometry: BlockGeometry) -> list[Float64]:
    """For rows and for columns, the sum of the fade weights of the computed stamps."""
    faded, fade, side = geometry.faded(geometry.computed), geometry.grid.fade, geometry.pixels.x1
    sums = []
    for low, high in ((faded.y0, faded.y1), (faded.x0, faded.x1)):
        line = np.zeros(side + 2 * fade)
        line[low + fade : high + fade] = fade_weights(high - low, fade)
        sums.append(line[fade : side + fade])
    return sums


def wholly_computed(geometry: BlockGeometry) -> Mask:
    """Return the pixels that have the full weight of the computed stamps, and so are not faded."""
    rows, columns = computed_fade(geometry)
    return np.outer(rows > 0.999, columns > 0.999)


def faded_sides(geometry: BlockGeometry) -> list[Float64]:
    """As `computed_fade`, but 1 at the array's own edges: the weight that a finished block's layers keep."""
    computed, last, fade = geometry.computed, geometry.stamps.x1, geometry.grid.fade
    lines = computed_fade(geometry)
    for line, low, high in zip(lines, (computed.y0, computed.x0), (computed.y1, computed.x1)):
        if low == 0:
            line[:fade] = 1
        if high == last:
            line[line.size - fade :] = 1
    return lines


def _divide(images: Float32, rows: Float64, columns: Float64) -> None:
    for view, line in ((images, rows), (images.swapaxes(-1, -2), columns)):
        for k in np.flatnonzero((line > 0) & (line != 1)):
            view[..., k, :] /= np.float32(line[k])


def assemble(recipe: Recipe, geometry: BlockGeometry, exposures: int, patches: Iterable[Patch]) -> Coadd:
    """Add the patches in the order given, which fixes the result's bits."""
    pixels, findings, psfs = geometry.pixels, [], []
    count = recipe.solved_layers
    layers = np.zeros((len(recipe.targets), count, *pixels.shape), np.float32)
    maps = np.zeros((len(recipe.targets), len(recipe.solved_maps), *pixels.shape), np.float32)
    weights = np.zeros((len(recipe.targets), exposures, *geometry.stamps.shape), np.float32)
    stamp_rows, tile_rows = [np.zeros(0, STAMP_ROW)], [np.zeros(0, TILE_ROW)]
    unconverged: list[tuple[int, Window]] = []
    for patch in patches:
        unconverged += [(int(target), patch.stamps) for target in np.flatnonzero(patch.unconverged)]
        place = geometry.faded(patch.stamps)
        inside = patch.images[(place & pixels).within(place)]
        layers[(place & pixels).within(pixels)] += inside[:, :count]
        maps[(place & pixels).within(pixels)] += inside[:, count:]
        weights[patch.stamps.within(geometry.stamps)] = patch.weights
        stamp_rows.append(patch.stamp_rows)
        tile_rows.append(patch.tile_rows)
        findings.append(patch.findings)
        psfs += [patch.psfs] if patch.psfs else []
    summed = computed_fade(geometry)
    _divide(maps, *summed)
    _divide(layers, *(total / np.where(kept > 0, kept, 1) for total, kept in zip(summed, faded_sides(geometry))))
    by_letter: dict[str, Numbers] = {letter: maps[:, k] for k, letter in enumerate(recipe.solved_maps)}
    rows, named = (np.concatenate(stamp_rows), np.concatenate(tile_rows)), recipe.layer_count
    probe = layers[:, named] if count > named else None
    coadd = Coadd(layers[:, :named], by_letter, weights, *rows, probe=probe, unconverged=unconverged)
    coadd.findings = Findings.joined(findings)
    if psfs:
        coadd.psfs = ReachedPsfs(
            np.concatenate([each.places for each in psfs]), np.concatenate([each.stamps for each in psfs], 1)
        )
    return coadd
