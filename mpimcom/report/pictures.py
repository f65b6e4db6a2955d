"""Drawing layers and maps. Figures are made without pyplot, so no display is needed."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import AsinhNorm, Normalize, to_rgb
from matplotlib.figure import Figure

from mpimcom.arrays import Float32, Reals
from mpimcom.files import atomic
from mpimcom.instrument import LAMBDA_OVER_D, NATIVE_PIXEL_ARCSEC
from mpimcom.products.block import Block
from mpimcom.products.maps import decibels, map_kind

# Y106, J129, H158 and F184 in the paper's composites. They add up to white.
_BAND_COLOURS = np.array([to_rgb(colour) for colour in ("#001AA6", "#006659", "#596600", "#A61A00")])


def plain(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def new_figure(rows: int, columns: int, width: float = 4.2, height: float = 3.4) -> tuple[Any, Any]:
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def save_figure(figure: Any, path: Path, dpi: float = 110) -> None:
    with atomic(path) as temporary:
        figure.savefig(temporary, format="png", dpi=dpi)


def map_label(name: str) -> str:
    kind = map_kind(name)
    return "fidelity [dB]" if kind is None or kind.letter == "U" else kind.meaning


def stretch(image: Float32) -> Any:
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


def sky_axes(axes: Any, side_arcsec: Sequence[float]) -> tuple[float, float, float, float]:
    """Label the axes, and return the extent of an image of that height and width."""
    unit, scale = ("arcmin", 60) if max(side_arcsec) > 300 else ("arcsec", 1)
    axes.set(xlabel=f"x from the centre [{unit}]", ylabel=f"y from the centre [{unit}]")
    height, width = (side / scale / 2 for side in side_arcsec)
    return -width, width, -height, height


def draw_plane(
    axes: Any, image: Float32, name: str, side_arcsec: Sequence[float], title: str, norm: Any = None
) -> None:
    """Draw a layer, or a map if `name` is one, with its colour bar."""
    if kind := map_kind(name):
        image = decibels(image) if kind.letter == "U" else image
        finite = image[np.isfinite(image)]
        norm = norm or (Normalize(*np.percentile(finite, [0.5, 99.5])) if finite.size else None)
    drawn = axes.imshow(
        image,
        origin="lower",
        extent=sky_axes(axes, side_arcsec),
        norm=norm or stretch(image),
        cmap="viridis" if kind else "magma",
    )
    axes.set(title=plain(title), facecolor="0.8")
    bar = axes.figure.colorbar(drawn, ax=axes, label=map_label(name) if kind else "flux per 0.11″ pixel", shrink=0.9)
    if isinstance(drawn.norm, AsinhNorm):
        powers = np.arange(np.ceil(np.log10(drawn.norm.linear_width)), np.log10(max(drawn.norm.vmax, 1e-30)))
        ticks = [tick for tick in (0, *10.0**powers) if drawn.norm.vmin <= tick <= drawn.norm.vmax]
        bar.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks]) if len(ticks) > 1 else None


def composite(images: Mapping[int, Reals]) -> Reals:
    """Return RGB from images by band code. Y, J, H and F get the paper's colours; other sets span the same range."""
    bands = sorted(images, key=LAMBDA_OVER_D.__getitem__)
    places = np.linspace(0, len(_BAND_COLOURS) - 1, len(bands))
    colours = np.array([np.interp(places, np.arange(len(_BAND_COLOURS)), channel) for channel in _BAND_COLOURS.T])
    cube = np.nan_to_num([images[band] for band in bands])
    rgb = np.einsum("cb,byx->yxc", colours / colours.sum(1, keepdims=True), cube)
    brightness = rgb.mean(2)
    norm = stretch(brightness)
    # Stretching the brightness alone keeps a bright source's colour.
    level = np.asarray(norm(brightness)) - float(norm(max(norm.vmin, 0)))
    gain = np.maximum(level, 0) / max(1 - float(norm(max(norm.vmin, 0))), 1e-9) / np.maximum(brightness, 1e-30)
    rgb = np.maximum(rgb * gain[..., None], 0)
    return rgb / np.maximum(rgb.max(2, keepdims=True), 1)


def demo_figure(exposure: Reals, blocks: Mapping[str, Block]) -> Any:
    """One input, and then a row for each kernel: its coadd, fidelity and noise."""
    figure, axes = new_figure(len(blocks), 4)
    first = next(iter(blocks.values()))
    side = [first.shape[-1] * first.geometry.pixel_arcsec] * 2
    half, (y, x) = round(side[0] / NATIVE_PIXEL_ARCSEC / 2), np.array(exposure.shape) // 2
    norm = stretch(first.layer())
    draw_plane(
        axes[0, 0], exposure[y - half : y + half, x - half : x + half], "SCI", side, "One input, in its own axes", norm
    )
    draw_plane(axes[1, 0], first.map("N"), "N", side, f"{next(iter(blocks))}: coverage")
    ranges = {
        name: Normalize(*np.percentile([how(block.map(name)) for block in blocks.values()], [1, 99]))
        for name, how in (("U", decibels), ("S", np.asarray))
    }
    for row, (kernel, block) in zip(axes, blocks.items()):
        draw_plane(row[1], block.layer(), "SCI", side, f"{kernel}: coadd of {len(block.exposures)}", norm)
        draw_plane(row[2], block.map("U"), "U", side, f"{kernel}: fidelity", ranges["U"])
        draw_plane(row[3], block.map("S"), "S", side, f"{kernel}: noise", ranges["S"])
    return figure
