"""mpimcom shear"""

import math
from typing import Annotated

import typer

from mpimcom.cli import common, finished


def shear(
    source: finished.Source,
    block: Annotated[tuple[int, int], typer.Option(metavar="BX BY", help="The block in the middle.")],
    size: Annotated[int, typer.Option(metavar="PIXELS", help="The side of the image.")],
    g: Annotated[tuple[float, float], typer.Option("--shear", metavar="G1 G2", help="Positive G1 stretches along x.")],
    grow: Annotated[float, typer.Option(metavar="F", help="The factor by which the PSF widens, such as 1.06.")],
    layers: Annotated[list[str] | None, typer.Option("--layer", help="A layer to shear; all by default.")] = None,
    target: common.TargetIndex = 0,
    max_leakage: Annotated[float, typer.Option(help="Mask round pixels whose U/C is above this.")] = math.inf,
    max_noise: Annotated[float, typer.Option(help="Mask round pixels whose Σ is above this.")] = math.inf,
    output: finished.Output = None,
    assignments: common.Assignments = None,
) -> None:
    """Write an artificially sheared image, for metadetection.

    It is the image that a sheared sky would have given, and comes with its mask.
    """
    from mpimcom.mosaic import shearing

    mosaic = finished.open_mosaic(source, assignments)
    ending = f"_shear_{block[0]:02d}_{block[1]:02d}_g{g[0] + 0.0:+g}_{g[1] + 0.0:+g}.fits"
    path = finished.output_path(output, finished.target_mark(target) + ending, [mosaic], [source])

    def write() -> None:
        options = {"max_leakage": max_leakage, "max_noise": max_noise}
        sheared = shearing.shear(mosaic, block, size, g, grow, layers=layers, target=target, **options)
        sheared.write(path)
        for problem in mosaic.problems.values():
            common.warn(f"{problem}; any pixels from it are masked")
        print(
            f"wrote {path}: {len(sheared.images)} layer(s) of {size} × {size} pixels, {sheared.mask.mean():.1%} masked"
        )

    common.world().by_leader(write)
