"""The stamps whose input pixels each phase of a block needs. Each phase needs a margin round the next one's."""

from mpimcom.geometry.block import BlockGeometry
from mpimcom.geometry.cells import CellGrid
from mpimcom.geometry.window import Window
from mpimcom.recipe.recipe import Recipe

_MARGIN_SPARED_ARCSEC = 1.0  # outliers need a model that is good to a percent, and the coadd one that is far better
_LEAST_MARGIN_ARCSEC = 2.0


def cleans_beforehand(recipe: Recipe) -> bool:
    """A tiled kernel needs no phase for it: each tile's own model finds the outliers, and then becomes the coadd."""
    return recipe.rejects_outliers and not recipe.kernel.is_tiled


def wing_cells(recipe: Recipe, geometry: BlockGeometry) -> CellGrid:
    return CellGrid(geometry, recipe.kernel.input_area(geometry), recipe.sky.margin_arcsec)


def kept_area(recipe: Recipe, geometry: BlockGeometry) -> Window:
    """Return the stamps that are still needed once the outliers are gone."""
    return wing_cells(recipe, geometry).area if recipe.psf_core else recipe.kernel.input_area(geometry)


def outlier_cells(recipe: Recipe, geometry: BlockGeometry) -> CellGrid:
    margin_arcsec = recipe.sky.margin_arcsec - geometry.scaled_arcsec(_MARGIN_SPARED_ARCSEC)
    margin_arcsec = max(margin_arcsec, geometry.scaled_arcsec(_LEAST_MARGIN_ARCSEC))
    return CellGrid(geometry, kept_area(recipe, geometry), margin_arcsec)


def read_area(recipe: Recipe, geometry: BlockGeometry) -> Window:
    """Return the stamps that the first phase needs."""
    return outlier_cells(recipe, geometry).area if cleans_beforehand(recipe) else kept_area(recipe, geometry)


def input_region(recipe: Recipe, geometry: BlockGeometry) -> Window:
    """Return the pixels whose inputs a block uses, counted as the first block's are."""
    return read_area(recipe, geometry).shifted(*geometry.mosaic_offset).scaled(geometry.stamp_side)


def mosaic_region(recipe: Recipe) -> Window:
    """Return the pixels whose inputs any block uses."""
    last = recipe.grid.blocks_per_side**2 - 1
    return input_region(recipe, recipe.geometry(0)) | input_region(recipe, recipe.geometry(last))
