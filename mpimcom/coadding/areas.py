"""The stamps whose input pixels a block needs."""

from mpimcom.config.model import Config
from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.cells import CellGrid
from mpimcom.geometry.tiles import TileGrid
from mpimcom.geometry.window import Window

_MARGIN_SPARED_ARCSEC = 1.0  # outliers need a model that is good to a percent, and the coadd one that is far better
_LEAST_MARGIN_ARCSEC = 2.0


def tile_grid(config: Config, geometry: BlockGeometry) -> TileGrid:
    return TileGrid(geometry, config.tile_arcsec, config.margin_arcsec, config.tile_shift)


def cleans_beforehand(config: Config) -> bool:
    """The Sky kernel needs no phase for it: each tile's own model finds the outliers, and then becomes the coadd."""
    return "outliers" in config.cleaning and config.kernel != "Sky"


def input_area(config: Config, geometry: BlockGeometry) -> Window:
    """Those that the kernel uses."""
    if config.kernel != "Sky":
        return geometry.computed.coarsened(2).scaled(2).grown(1)
    grid = tile_grid(config, geometry)
    return grid.reach(grid.area)


def outlier_cells(config: Config, geometry: BlockGeometry) -> CellGrid:
    margin_arcsec = config.margin_arcsec - geometry.scaled_arcsec(_MARGIN_SPARED_ARCSEC)
    margin_arcsec = max(margin_arcsec, geometry.scaled_arcsec(_LEAST_MARGIN_ARCSEC))
    return CellGrid(geometry, kept_area(config, geometry), margin_arcsec)


def wing_cells(config: Config, geometry: BlockGeometry) -> CellGrid:
    return CellGrid(geometry, input_area(config, geometry), config.margin_arcsec)


def kept_area(config: Config, geometry: BlockGeometry) -> Window:
    """Those that are still needed once the outliers are gone."""
    return wing_cells(config, geometry).area if config.splits_psf else input_area(config, geometry)


def read_area(config: Config, geometry: BlockGeometry) -> Window:
    return outlier_cells(config, geometry).area if cleans_beforehand(config) else kept_area(config, geometry)
