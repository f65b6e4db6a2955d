"""A run's fitness for weak lensing, in words, rows and figures."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from mpimcom.analysis.cuts import CUT_ARCSEC, CUT_FLAGS, DEEP
from mpimcom.analysis.lensing import (
    ELLIPTICITY_LIMIT,
    LEAST_FOR_RHO,
    LEAST_OBJECTS,
    RHO_LIMIT,
    SIZE_LIMIT,
    Lensing,
    Standing,
)
from mpimcom.report.pictures import new_figure

HEADINGS = ("quantity", "measured", "limit", "verdict", "objects", "layer")
_NAMES = {
    "m": "shear bias m", "m1": "shear bias m₁", "m2": "shear bias m₂", "c1": "shear bias c₁", "c2": "shear bias c₂",
    "star_g1": "stars' rms g₁", "star_g2": "stars' rms g₂", "star_size": "stars' rms size error",
    "rho1": "stars' largest ρ₁",
}  # fmt: skip


@dataclass(frozen=True)
class LensingSection:
    verdict: str
    is_good: bool
    rows: list[list[str]]
    notes: list[str]


def _verdict(found: Any) -> str:
    def named(standing: Standing) -> str:
        return ", ".join(dict.fromkeys(_NAMES[row["quantity"]] for row in found if row["verdict"] == standing))

    sentences = [f"It misses the limit on {names}." for names in [named(Standing.FAILS)] if names]
    if names := named(Standing.UNDECIDED):
        sentences.append(f"The sample is too small to decide on {names}.")
    return " ".join(sentences) or "The injected sources meet every limit."


def _notes(lensing: Lensing) -> list[str]:
    measured = set(lensing.requirements["quantity"])
    notes = [
        f"Recommended cut: keep objects under {DEEP} or more exposures that have DQ & {CUT_FLAGS.value} = 0 within "
        f"{CUT_ARCSEC:g}″. It keeps {lensing.kept_share:.1%} of the area, and {lensing.kept_share_of_deep:.1%} of "
        "the area that is so deep."
    ]
    if measured:
        notes.append(
            "Injected sources are drawn with the PSF that the coadd assumes. So these figures test the coadd, and not "
            "that PSF, the detector or the sources' colours. The limits on m and c are a third of the whole survey's "
            "budget; those on the stars are mpimcom's own."
        )
    if "m" not in measured:
        notes.append(
            f"m and c need {LEAST_OBJECTS} galaxies after the cut, in layers that differ only in their shear, such as "
            "gsext15,shear=0.02:0 and gsext15,shear=-0.02:0."
        )
    if "rho1" not in measured:
        needs = (
            "ρ statistics need" if "star_size" in measured else f"Star errors need {LEAST_OBJECTS}, and ρ statistics"
        )
        notes.append(f"{needs} {LEAST_FOR_RHO} stars after the cut, in a layer such as cstar16.")
    return notes


def lensing_section(lensing: Lensing) -> LensingSection:
    found = lensing.requirements
    rows = [
        [
            _NAMES[row["quantity"]],
            f"{row['value']:.1e} ± {row['uncertainty']:.0e}",
            f"{row['limit']:.1e}",
            *(str(row[name]) for name in ("verdict", "objects", "layer")),
        ]
        for row in found
    ]
    return LensingSection(_verdict(found), all(found["verdict"] == Standing.MEETS.value), rows, _notes(lensing))


def lensing_text(lensing: Lensing) -> str:
    section = lensing_section(lensing)
    lines = [f"  {name:23}{value:>18}   limit {limit}   {verdict}" for name, value, limit, verdict, *_ in section.rows]
    return "\n".join([f"Weak lensing: {section.verdict}", *lines, *section.notes])


def trend_figure(lensing: Lensing) -> Any:
    if not len(trends := lensing.trends):
        return None
    figure, axes = new_figure(1, 2, 3.4, 3.0)
    for place, against, label, middle in zip(
        axes[0], ("coverage", "fidelity"), ("exposures", "fidelity [dB]"), (0, 0.5)
    ):
        rows = trends[trends["against"] == against]
        for name, text in (("g1", "g₁"), ("g2", "g₂"), ("size", "size")):
            place.plot(rows["low"] + middle * (rows["high"] - rows["low"]), rows[name], "o-", label=text)
        place.axhline(ELLIPTICITY_LIMIT, color="0.4", ls="--", label="limit on g")
        place.axhline(SIZE_LIMIT, color="0.4", ls=":", label="limit on size")
        place.set(xlabel=label, ylabel="stars' rms error", yscale="log")
        place.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5, fontsize=8)
    return figure


def rho_figure(lensing: Lensing) -> Any:
    if not len(rho := lensing.rho):
        return None
    figure, axes = new_figure(1, 1, 4.2, 3.0)
    for name, text in (("rho1", "ρ₁"), ("rho3", "ρ₃"), ("rho4", "ρ₄"), ("trace", "trace")):
        axes[0, 0].loglog(rho["separation"], np.maximum(np.abs(rho[name]), 1e-30), "o-", label=text)
    axes[0, 0].axhline(RHO_LIMIT, color="0.4", ls="--", label="limit")
    axes[0, 0].set(xlabel="separation [arcsec]", ylabel="size of the correlation")
    figure.legend(loc="outside right center", fontsize=8)
    return figure
