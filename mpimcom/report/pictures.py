"""Drawing layers and maps. Figures are made without pyplot, so no display is needed."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import AsinhNorm, Normalize, to_rgb
from matplotlib.figure import Figure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from mpimcom.arrays import Reals
from mpimcom.config.model import Config
from mpimcom.files import atomic
from mpimcom.products.maps import ERROR, decibels, map_kind
from mpimcom.products.units import shares_science_unit

# The colours of four bands, from blue to red, in the paper's composites. They add up to white.
_BAND_COLOURS = np.array([to_rgb(colour) for colour in ("#001AA6", "#006659", "#596600", "#A61A00")])
_BAR_ARCSEC = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1200, 1800, 3600, 7200, 18000)
_FLUX_NAMES = {"ct": "counts", "DN / s": "DN/s"}
_MAP_LABELS = {
    "U": "fidelity [dB]",
    "S": "noise Σ [input variances]",
    "K": "κ [dimensionless]",
    "T": "total weight [1 is ideal]",
    "N": "coverage [exposures]",
    "E": "1σ error",
    "Q": "flags [sum of bits]",
    "D": "significance of a point source [σ]",
    "M": "masked fraction",
}


def plain(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def new_figure(rows: int, columns: int, width: float = 4.2, height: float = 3.4) -> tuple[Any, Any]:
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def save_figure(figure: Any, path: Path, dpi: float = 110) -> None:
    """In the format of its suffix, or else as PNG."""
    suffix = path.suffix[1:].lower()
    with atomic(path) as temporary:
        figure.savefig(
            temporary, format=suffix if suffix in figure.canvas.get_supported_filetypes() else "png", dpi=dpi
        )


def map_label(name: str) -> str:
    return _MAP_LABELS[kind.letter] if (kind := map_kind(name)) else name


def by_wavelength(configs: Sequence[Config]) -> list[int]:
    """Return the order of some mosaics from blue to red. Those whose bands are unknown keep theirs, at the end."""
    lengths = [config.instrument.wavelength_nm(config.band) for config in configs]
    return sorted(range(len(configs)), key=lambda k: lengths[k] if lengths[k] > 0 else np.inf)


def unit_label(config: Config, name: str) -> str:
    """For the colour bar of a layer or map."""
    flux, kind = (
        f"{_FLUX_NAMES.get(config.flux_unit, config.flux_unit)} per {config.native_arcsec:g}″ pixel",
        map_kind(name),
    )
    if kind:
        return f"1σ error [{flux}]" if kind is ERROR else map_label(name)
    return f"brightness [{flux if shares_science_unit(name) else 'layer’s own units per native pixel'}]"


def stretch(image: Reals) -> Any:
    """Linear through the noise, and logarithmic for what is far brighter."""
    values = image[np.isfinite(image)]
    if not values.size or not np.ptp(values):
        return Normalize(-1, 1)
    low, middle, high = np.percentile(values, [16, 50, 99.98])
    high = high if high > middle else values.max()
    noise = max(middle - low, 3e-4 * (high - middle), 1e-30)
    if high - middle < 8 * noise:
        return Normalize(middle - 4 * noise, middle + 4 * noise)
    return AsinhNorm(4 * noise, vmin=middle - 2 * noise, vmax=high)


def _add_scale_bar(axes: Any, pixel_arcsec: float, width: int, colour: str) -> None:
    arcsec = max((each for each in _BAR_ARCSEC if each <= 0.3 * width * pixel_arcsec), default=_BAR_ARCSEC[0])
    count, mark = next(
        (arcsec / unit, mark) for unit, mark in ((3600, "°"), (60, "′"), (1, "″")) if arcsec >= unit or unit == 1
    )
    bar = AnchoredSizeBar(
        axes.transData, arcsec / pixel_arcsec, f"{count:g}{mark}", "lower left",
        pad=0.3, borderpad=0.5, sep=3, color=colour, size_vertical=width / 150, label_top=True,
    )  # fmt: skip
    bar.patch.set(facecolor="k" if colour == "w" else "w", alpha=0.5, linewidth=0)
    axes.add_artist(bar)


def sky_axes(place: Any, wcs: Any, shape: tuple[int, ...], bar_colour: str = "w") -> Any:
    """Put axes of RA and Dec, with a scale bar and with east to the left, in the place of some plain ones."""
    figure, slot = place.figure, place.get_subplotspec()
    place.remove()
    axes = figure.add_subplot(slot, projection=wcs, aspect="equal")
    left, right = (-0.5, shape[1] - 0.5)[:: -1 if wcs.wcs.cdelt[0] > 0 else 1]
    axes.set(xlim=(left, right), ylim=(-0.5, shape[0] - 0.5), autoscale_on=False)
    for coordinate, label in zip(axes.coords, ("RA", "Dec")):
        coordinate.set_axislabel(label, minpad=0.6)
        coordinate.set_ticks(number=4, size=3)
        coordinate.set_ticklabel(size=8, exclude_overlapping=True)
    _add_scale_bar(axes, abs(wcs.wcs.cdelt[1]) * 3600, shape[1], bar_colour)
    return axes


def draw_plane(place: Any, image: Reals, name: str, wcs: Any, title: str, unit: str, norm: Any = None) -> None:
    """Draw a layer, or a map if `name` is one, with its colour bar."""
    if kind := map_kind(name):
        image = decibels(image) if kind.letter == "U" else image
        finite = image[np.isfinite(image)]
        norm = norm or (Normalize(*np.percentile(finite, [0.5, 99.5])) if finite.size else None)
    axes = sky_axes(place, wcs, image.shape)
    drawn = axes.imshow(image, origin="lower", norm=norm or stretch(image), cmap="viridis" if kind else "magma")
    axes.set(title=plain(title), facecolor="0.8")
    bar = axes.figure.colorbar(drawn, ax=axes, label=unit, shrink=0.85)
    if isinstance(drawn.norm, AsinhNorm):
        powers = np.arange(np.ceil(np.log10(drawn.norm.linear_width)), np.log10(max(drawn.norm.vmax, 1e-30)))
        ticks = [tick for tick in (0, *10.0**powers) if drawn.norm.vmin <= tick <= drawn.norm.vmax]
        bar.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks]) if len(ticks) > 1 else None


def band_colours(count: int) -> Reals:
    """Shape (RGB, band), from blue to red. Four bands get the paper's colours."""
    places = np.linspace(0, len(_BAND_COLOURS) - 1, count)
    return np.array([np.interp(places, np.arange(len(_BAND_COLOURS)), channel) for channel in _BAND_COLOURS.T])


def composite(images: Sequence[Reals]) -> Reals:
    """Return RGB from images in the order of their wavelengths."""
    colours = band_colours(len(images))
    cube = np.nan_to_num(images)
    rgb = np.einsum("cb,byx->yxc", colours / colours.sum(1, keepdims=True), cube)
    brightness = rgb.mean(2)
    norm = stretch(brightness)
    # Stretching the brightness alone keeps a bright source's colour.
    level = np.asarray(norm(brightness)) - float(norm(max(norm.vmin, 0)))
    gain = np.maximum(level, 0) / max(1 - float(norm(max(norm.vmin, 0))), 1e-9) / np.maximum(brightness, 1e-30)
    rgb = np.maximum(rgb * gain[..., None], 0)
    return rgb / np.maximum(rgb.max(2, keepdims=True), 1)
