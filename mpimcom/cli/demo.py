"""mpimcom demo"""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from mpimcom.errors import ConfigError, MpimcomError
from mpimcom.parallel.team import Team


def demo(folder: Annotated[Path, typer.Argument(help="Where the results go.")] = Path("mpimcom-demo")) -> None:
    """Simulate a small scene, coadd it with the Cholesky and Sky kernels, and draw the results."""
    marker = folder / "README.txt"
    if not marker.exists() and any((folder / name).exists() for name in ("in", "out", "config.json")):
        raise ConfigError(f"{folder} holds files that the demo would replace; name another folder")
    print("Simulating six Roman exposures. The first use also compiles the kernels.")
    import numpy as np

    from mpimcom.cli.progress import Progress
    from mpimcom.files import write_text
    from mpimcom.planning.settings import load_config
    from mpimcom.products.block import Block
    from mpimcom.products.maps import decibels
    from mpimcom.products.paths import Outputs
    from mpimcom.report.pictures import demo_figure, save_figure
    from mpimcom.run.job import Job, RunOptions
    from mpimcom.simulation.scene import Scene
    from mpimcom.simulation.writers import write_scene

    write_text(marker, "Written by `mpimcom demo`, which replaces it when run again.\n")
    scene = Scene(stars=5, galaxies=3, size_arcsec=5.0)
    frames = list(scene.frames())
    config_path = write_scene(folder, scene, frames=frames)
    blocks, lines = {}, []
    for kernel, stem in (("Cholesky", "coadd"), ("Sky", "sky")):
        config = load_config(config_path, LAKERNEL=kernel, OUT=str(folder / "out" / stem))
        with closing(Progress(config, Team())) as progress:
            (outcome,) = Job(config, options=RunOptions(overwrite=True), listener=progress).run([0])
        if not outcome.ending.has_block:
            raise MpimcomError(outcome.detail)
        blocks[kernel] = block = Block(Outputs(config).block(0))
        fidelity = decibels(float(np.median(block.map("FIDELITY"))))
        lines.append(
            f"{kernel:9} fidelity {fidelity:.1f} dB, noise Σ {np.median(block.map('SIGMA')):.3f}: {block.path}"
        )
    save_figure(demo_figure(frames[0].science, blocks), folder / "demo.png")
    print("", *lines, f"Picture: {folder / 'demo.png'}", f"Config:  {config_path}", sep="\n")
