"""mpimcom simulate"""

import math
import shlex
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from mpimcom.cli import common
from mpimcom.errors import ConfigError


def simulate(
    folder: Annotated[Path, typer.Argument(help="A new or empty folder for the scene.")],
    band: Annotated[str, typer.Option(help="Such as H158 or F158.")] = "H158",
    dithers: Annotated[int, typer.Option(min=1, max=500, help="Exposures at each roll.")] = 3,
    rolls: Annotated[int, typer.Option(min=1, max=36, help="Roll angles.")] = 2,
    stars: Annotated[int, typer.Option(min=0, max=100_000)] = 12,
    galaxies: Annotated[int, typer.Option(min=0, max=100_000)] = 8,
    noise: Annotated[float, typer.Option(min=0, help="Rms of a pixel; fluxes are 1,000 to 20,000.")] = 1.0,
    seed: Annotated[int, typer.Option(min=0)] = 1,
    size: Annotated[str, typer.Option(help="Side of the scene in arcsec, from 1 to 300.")] = "10",
    ra: Annotated[str, typer.Option(help="Degrees, or sexagesimal.")] = "9.55",
    dec: Annotated[str, typer.Option(help="Degrees, or sexagesimal.")] = "-44.1",
    form: Annotated[str, typer.Option("--format", help="anlsim, dc2_imsim, L2_2506 or roman_l2.")] = "anlsim",
    traits: Annotated[
        list[str] | None,
        typer.Option(
            "--trait",
            help="variables, moving, crowded, filament, defocus, stripes, cosmic-rays, channels, saturation, "
            "wrong-errors, dead-rows, guide-window, glow, offset or zeros. Give it once for each.",
        ),
    ] = None,
) -> None:
    """Write simulated Roman exposures, and a config for them.

    The scene is drawn with GalSim's model of Roman.
    """
    from mpimcom.instruments.roman.bands import filter_code
    from mpimcom.simulation.faults import TRAITS
    from mpimcom.simulation.scene import Scene
    from mpimcom.simulation.writers import FORMATS, write_scene
    from mpimcom.spelling import spelt

    try:
        code, form = filter_code(band), spelt(form, FORMATS)
        chosen = frozenset(spelt(trait, TRAITS) for trait in traits or ())
    except ValueError as error:
        raise ConfigError(f"--band, --format or --trait: {error}") from None
    if not math.isfinite(noise):
        raise ConfigError("--noise must be finite")
    side, centre = common.parse_size(size, 1, 300), common.parse_position(ra, dec)
    if (folder / "in").exists() or (folder / "config.json").exists():
        raise ConfigError(f"{folder} already holds a scene; choose another folder, or delete it")
    scene = Scene(code, dithers, rolls, stars, galaxies, noise, seed, side, centre, has_capacitance=form == "roman_l2")
    config = write_scene(folder, replace(scene, traits=chosen), form)
    print(f"wrote {dithers * rolls} exposures to {folder / 'in'}; next: mpimcom run {shlex.quote(str(config))}")
