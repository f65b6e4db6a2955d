"""The runs of benchmark.py that take Level 2 files with the survey's geometry through the Sky kernel."""

import json
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from timing import mpimcom_command, timed

from mpimcom.instruments.roman.presets import PRODUCTION_LAYERS, usual_target
from mpimcom.products.diagnostics import Diagnostics

PLAIN = ("CLEAN=[]", "OUTMAPS=USTN")
SCIENCE = ("EXTRAINPUT=[]", "CLEAN=[]", "OUTMAPS=")


class FieldRun(NamedTuple):
    field: str
    settings: tuple[str, ...]
    faults: str = ""
    threads: int = 1
    copies: int = 1  # that run side by side


FIELD_RUNS = {
    "typical": FieldRun("typical", PLAIN),
    "typical-science": FieldRun("typical", SCIENCE),
    "typical-layers": FieldRun("typical", (*PLAIN, f"EXTRAINPUT={json.dumps(PRODUCTION_LAYERS)}")),
    "typical-cleaned": FieldRun("typical", ("EXTRAINPUT=[]", "OUTMAPS=EQ"), "all"),
    "typical-default": FieldRun("typical", (*PLAIN, f"KAPPAC={usual_target('H158').sky_kappa}")),
    "thin": FieldRun("thin", PLAIN),
    "blue": FieldRun("blue", PLAIN),
    "edge": FieldRun("edge", PLAIN),
    "typical-busy": FieldRun("typical", PLAIN, copies=2),
    "typical-threads": FieldRun("typical", PLAIN, threads=2),
}


def measure_field(name: str, shared: Path, fields: Path, scratch: Path) -> dict[str, Any]:
    """Each run starts with no output folder, so it indexes and calibrates its exposures itself."""
    run, survey = FIELD_RUNS[name], [sys.executable, shared / "survey.py"]
    folder = fields / "-".join(filter(None, (run.field, run.faults)))
    if not (folder / "truth.json").exists():
        subprocess.run([*survey, "make", run.field, folder, run.faults], check=True, stdout=subprocess.DEVNULL)

    def launch(command: str, out: object, *flags: str) -> tuple[dict[str, float], str]:
        return timed([*mpimcom_command(command, *run.settings, f"OUT={scratch}/{out}/coadd"), *flags], folder)

    with ThreadPoolExecutor(run.copies) as pool:
        times = list(pool.map(lambda copy: launch("run", copy, "--threads", str(run.threads))[0], range(run.copies)))
    found, block = Diagnostics.read(scratch / "0/coadd_00_00.h5"), scratch / "0/coadd_00_00.fits"
    checked = subprocess.run([*survey, "check", folder, block], capture_output=True, text=True)
    hours = re.findall(r"about ([\d.,e-]+) core-hours", launch("check", "check")[1])[0]
    return {
        "mpimcom": times[0] | {"seconds": sum(each["seconds"] for each in times) / run.copies},
        "stamps": len(found.stamps),
        "iterations": float(found.tiles["iterations"].mean()),
        "phases": found.seconds_by_phase(),
        "estimated_seconds": 3600 * float(hours.replace(",", "")),
        "comparison": (checked.stdout + checked.stderr).strip().splitlines()[-1],
    }
