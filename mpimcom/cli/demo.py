"""mpimcom demo"""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from mpimcom.errors import ConfigError, MpimcomError
from mpimcom.parallel.team import Team

_SETTINGS = {"LAKERNEL": "Sky", "CLEAN": ["weights", "outliers", "stripes"], "OUTMAPS": "USNEQ", "EXTRAINPUT": []}


def demo(folder: Annotated[Path, typer.Argument(help="Where the results go.")] = Path("mpimcom-demo")) -> None:
    """Simulate exposures, coadd them, and draw the result.

    It needs no data. The exposures have cosmic rays and stripes, which the run removes.
    """
    marker = folder / "README.txt"
    if not marker.exists() and any((folder / name).exists() for name in ("in", "out", "config.json")):
        raise ConfigError(f"{folder} holds files that the demo would replace; name another folder")
    print("Simulating six raw Roman exposures. The first use also compiles the kernels.")
    from astropy.wcs import WCS

    from mpimcom.analysis.summary import analyse
    from mpimcom.cli.progress import Progress
    from mpimcom.config.parsing import format_settings, read_settings
    from mpimcom.files import write_text
    from mpimcom.mosaic.verdict import judge
    from mpimcom.planning.loading import load_config
    from mpimcom.report.demo_figure import demo_figure
    from mpimcom.report.page import render_report
    from mpimcom.report.pictures import save_figure
    from mpimcom.run.job import Job, RunOptions
    from mpimcom.simulation.faults import with_faults
    from mpimcom.simulation.scene import Scene
    from mpimcom.simulation.writers import write_scene

    write_text(marker, "Written by `mpimcom demo`, which replaces it when run again.\n")
    scene = Scene(stars=5, galaxies=7, size_arcsec=10.0, noise=2.0)
    frames = [with_faults(frame, scene.noise) for frame in scene.frames()]
    config_path = write_scene(folder, scene, frames=frames)
    settings = read_settings(config_path) | _SETTINGS
    del settings["KAPPAC"]  # which is the stamp kernels'
    write_text(config_path, format_settings(settings))
    config = load_config(config_path)
    with closing(Progress(config, Team())) as progress:
        (outcome,) = Job(config, options=RunOptions(overwrite=True), listener=progress).run([0])
    if not outcome.ending.has_block:
        raise MpimcomError(outcome.detail)
    analysis, raw = analyse(config), frames[0]
    write_text(report := folder / "report.html", render_report([analysis]))
    save_figure(demo_figure(raw.science, WCS(raw.header)[raw.window.slices], analysis.mosaic), folder / "demo.png")
    print(f"\n{judge(analysis.mosaic, [0], analysis.stale)}")
    print(f"Picture: {folder / 'demo.png'}", f"Report:  {report}", f"Config:  {config_path}", sep="\n")
