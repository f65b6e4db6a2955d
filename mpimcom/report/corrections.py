"""What the calibration and the search for outliers did to a run's exposures."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.colors import Normalize

from mpimcom.analysis.summary import Analysis
from mpimcom.errors import MpimcomError
from mpimcom.geometry.window import Window
from mpimcom.planning.loading import calibrating_config
from mpimcom.products.calibration import Calibration
from mpimcom.report.pictures import new_figure, plain
from mpimcom.run.calibrator import stored_calibration

HEADINGS = (
    "exposure", "noise", "weight", "background [σ]", "stripes [σ]",
    "shift x [mas]", "shift y [mas]", "flux [%]", "stars", "outliers [%]",
)  # fmt: skip
_MOST_ROWS = 200


@dataclass(frozen=True)
class Corrections:
    rows: list[list[str]]  # under HEADINGS
    notes: list[str]
    figure: Any = None


def _before_and_after(calibration: Calibration, name: str) -> Any:
    assert calibration.example
    before, after = calibration.example.before, calibration.example.after
    if not (has_sky := np.isfinite(before)).any():
        return None
    part = Window.bounding(*np.nonzero(has_sky)).slices  # a simulation may fill only a patch of its detector
    images = before[part], after[part]
    limit = max(float(np.nanpercentile(np.abs(images[0]), 98)), 1e-3)
    figure, axes = new_figure(1, 2, 5.2, 4.8)
    for place, image, title in zip(axes[0], images, ("before", "after")):
        extent = (0, 1) * 2
        drawn = place.imshow(image, origin="lower", extent=extent, cmap="RdBu_r", norm=Normalize(-limit, limit))
        place.set(title=title, xlabel="x", ylabel="y", xticks=[], yticks=[], facecolor="0.6")
    figure.colorbar(drawn, ax=axes[0], label="empty sky [σ of one pixel]", shrink=0.85)
    figure.suptitle(plain(name))
    return figure


def corrections(analysis: Analysis) -> Corrections | None:
    """None for a run that cleans nothing. A large mosaic shows the exposures that were changed most."""
    mosaic = analysis.mosaic
    if not (config := mosaic.ledger.config).cleaning:
        return None
    try:
        calibration = stored_calibration(calibrating_config(config))
    except MpimcomError as error:
        return Corrections([], [str(error)])
    if calibration is None:
        return Corrections([], [f"{mosaic.outputs.calibration} is missing, or is of other settings."])
    names, outliers, pixels = {}, Counter[tuple[int, int]](), Counter[tuple[int, int]]()
    for record in analysis.exposures:
        names[record.key] = record.file
        outliers[record.key] += record.outliers
        pixels[record.key] += record.outliers + record.pixels
    table, noise = calibration.exposures, np.maximum(calibration.exposures["noise"], 1e-300)
    keys = list(zip(table["obsid"].tolist(), table["sca"].tolist()))
    labels = [names.get(key, "obsid {}, detector {}".format(*key)) for key in keys]
    change = np.hypot(table["background_rms"], table["stripes_rms"]) / noise + np.abs(np.log(table["weight"]))
    change += np.linalg.norm(table["shift_mas"], axis=1) / 10 + np.abs(table["flux_scale"] - 1) * 100
    rows = []
    for row in sorted(np.argsort(-change, kind="stable")[:_MOST_ROWS].tolist(), key=labels.__getitem__):
        entry, key = table[row], keys[row]
        made = [entry["background_rms"] / noise[row], entry["stripes_rms"] / noise[row], *entry["shift_mas"]]
        made.append(100 * (1 / entry["flux_scale"] - 1))
        rejected = f"{100 * outliers[key] / pixels[key]:.3f}" if pixels[key] else "–"
        sizes = (f"{value:.2f}" if value else "–" for value in made)
        rows.append(
            [labels[row], f"{entry['noise']:.3g}", f"{entry['weight']:.3f}", *sizes, str(entry["stars"]), rejected]
        )
    notes = [f"Left out: {why}." for why in calibration.left_out.values()] + [
        f"{note}." for note in calibration.notes[:_MOST_ROWS]
    ]
    if len(table) > _MOST_ROWS:
        notes.append(f"These are the {_MOST_ROWS} most changed of {len(table)}; {calibration.path} has them all.")
    figure = _before_and_after(calibration, labels[calibration.example.row]) if calibration.example else None
    return Corrections(rows, notes, figure)
