"""The truth catalogue: each injected star and galaxy of a mosaic, which follow from the config alone."""

import math
from collections import defaultdict
from typing import Any

import hpgeom
import numpy as np
from astropy.io import fits

from mpimcom.arrays import Float64, Stored
from mpimcom.config.model import Config
from mpimcom.errors import ConfigError
from mpimcom.geometry.sphere import unit_vectors, west_and_north
from mpimcom.layers.grid import GridLayer, grid_points
from mpimcom.layers.registry import make_layer
from mpimcom.products.paths import Outputs
from mpimcom.products.writer import Cards, header, header_text

MAX_SOURCES = 5_000_000  # on one grid
_SKY_DEG2 = 4 * math.pi * math.degrees(1) ** 2
_STEP = 1e-7  # radians northward, to find that direction


def _grids(config: Config) -> dict[int, dict[int, GridLayer]]:
    """By the order of their grid, and then by their number."""
    grids: dict[int, dict[int, GridLayer]] = defaultdict(dict)
    for number, name in enumerate(config.extra_layers, 1):
        if isinstance(layer := make_layer(name), GridLayer):
            grids[layer.order][number] = layer
    return grids


def _places(config: Config, order: int) -> dict[str, Stored]:
    """Each point is placed once, on the whole mosaic, so that none can fall to two blocks or between them."""
    first = config.geometry(0)
    own, projection = first.unpadded.scaled(first.stamp_side), first.projection
    side, count = own.shape[0], config.blocks_per_side
    width_deg = count * side * first.pixel_arcsec / 3600
    if (expected := 12 * 4**order * width_deg**2 / _SKY_DEG2) > MAX_SOURCES:
        raise ConfigError(f"EXTRAINPUT: grid {order} has {expected:,.0f} sources here; the limit is {MAX_SOURCES:,}")
    middle = own.x0 + (count * side - 1) / 2
    nested, ra, dec = grid_points(order, projection.to_sky(middle, middle), 0.72 * width_deg)
    vectors = unit_vectors(ra, dec)
    x, y = projection.to_pixel(vectors)
    bx, by = ((np.floor(each + 0.5).astype(int) - own.x0) // side for each in (x, y))
    north = _STEP * west_and_north(ra, dec)[1]
    dx, dy = np.subtract(projection.to_pixel(vectors + north), projection.to_pixel(vectors - north))
    ring = hpgeom.nest_to_ring(2**order, nested) if nested.size else nested
    columns = {"nested": nested, "ra_hpix": ra, "dec_hpix": dec, "pa_hpix": np.degrees(np.arctan2(dx, dy)) % 360}
    columns |= {"ipix": ring, "ibx": bx, "iby": by, "x": x - side * bx, "y": y - side * by}
    rows = np.flatnonzero((np.minimum(bx, by) >= 0) & (np.maximum(bx, by) < count))
    rows = rows[np.lexsort((ring[rows], bx[rows], by[rows]))]
    return {name: values[rows] for name, values in columns.items()}


def _table(config: Config, order: int, layers: dict[int, GridLayer]) -> Any:
    found = _places(config, order)
    nested, count = found.pop("nested"), len(found["x"])
    # PyIMCOM catalogues no cstar, so such a layer gives its name only to a grid that it has to itself.
    named = max(layers, key=lambda number: (layers[number].family != "cstar", number))
    blocks = [f"{bx:02d}_{by:02d}" for bx, by in zip(found["ibx"], found["iby"])]
    xi, yi = (np.floor(found[axis] + 0.5).astype(np.int32) for axis in "xy")
    columns: dict[str, Stored] = {
        "Block": np.array(blocks, "S7"),
        "Layer": np.full(count, header_text(config.layers[named]).encode()),
        "Res_hpix": np.full(count, order),
        **found,
        **{name: found[name].astype(np.int16) for name in ("ibx", "iby")},
        **{"xi": xi, "yi": yi, "dx": found["x"] - xi, "dy": found["y"] - yi},
    }
    for number, layer in layers.items():
        truth: dict[str, Float64] = layer.truth(nested)
        columns |= {f"{name}_L{number}": values for name, values in truth.items()}
    cards: Cards = {"RESOLUTI": f"TRUTH{order}", "FILTER": config.band}
    cards |= {"INBLKPTH": str(Outputs(config).block(0))}
    cards |= {f"LYR{number}": name for number, name in enumerate(("", *config.extra_layers))}
    rows = np.rec.fromarrays(list(columns.values()), [(name, values.dtype) for name, values in columns.items()])
    table = fits.BinTableHDU(rows, header(cards), name=f"TRUTH{order}")
    for name in table.columns.names:
        table.columns[name].unit = "deg" if name.endswith("_hpix") and name != "Res_hpix" else ""
        if name.startswith("sersic_r"):
            table.columns[name].unit = "arcsec"
    return table


def truth_hdus(config: Config) -> list[Any]:
    """A table for each grid."""
    if not (grids := _grids(config)):
        raise ConfigError("EXTRAINPUT has no layer of injected stars or galaxies, such as gsstar14, to catalogue")
    tables = [_table(config, order, layers) for order, layers in grids.items()]
    return [fits.PrimaryHDU(header=header({"PRODUCT": "truth"})), *tables]
