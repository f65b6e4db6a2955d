"""The stamps whose input pixels a block needs."""

from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.cells import CellGrid
from mpimcom.geometry.tiles import TileGrid
from mpimcom.geometry.window import Window

_MARGIN_SPARED_ARCSEC = 1.0  # outliers need a model that is good to a percent, and the coadd one that is far better


def input_area(geometry: BlockGeometry) -> Window:
    """Those that the kernel uses."""
    if geometry.config.kernel != "Sky":
        return geometry.computed.coarsened(2).scaled(2).grown(1)
    grid = TileGrid(geometry)
    return grid.reach(grid.area)


def outlier_cells(geometry: BlockGeometry) -> CellGrid:
    margin_arcsec = max(geometry.config.margin_arcsec - _MARGIN_SPARED_ARCSEC, 2.0)
    return CellGrid(geometry, kept_area(geometry), margin_arcsec)


def wing_cells(geometry: BlockGeometry) -> CellGrid:
    return CellGrid(geometry, input_area(geometry), geometry.config.margin_arcsec)


def kept_area(geometry: BlockGeometry) -> Window:
    """Those that are still needed once the outliers are gone."""
    return wing_cells(geometry).area if geometry.config.splits_psf else input_area(geometry)


def read_area(geometry: BlockGeometry) -> Window:
    return outlier_cells(geometry).area if "outliers" in geometry.config.cleaning else kept_area(geometry)
