"""mpimcom report"""

from mpimcom.cli import common, finished


def report(
    sources: finished.Sources,
    blocks: common.Blocks = None,
    stars: finished.StarLayers = None,
    target: common.TargetIndex = 0,
    output: finished.Output = None,
    assignments: common.Assignments = None,
) -> None:
    """Write an HTML page on one run, or on several."""
    from mpimcom.analysis.summary import analyse
    from mpimcom.files import write_text
    from mpimcom.planning.blocks import choose_blocks
    from mpimcom.report.page import render_report

    world, mosaics = common.world(), [finished.open_mosaic(source, assignments) for source in sources]
    path = finished.output_path(output, "_report.html", mosaics, sources)
    analyses = [
        analyse(mosaic, choose_blocks(mosaic.config, blocks), star_layers=stars, target=target, comm=world.comm)
        for mosaic in mosaics
    ]
    world.by_leader(lambda: write_text(path, render_report(analyses)))
    common.say(f"wrote {path}")
