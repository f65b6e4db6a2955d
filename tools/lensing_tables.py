"""The tables and the plot of docs/lensing.md, and its goals, from validate_lensing.py's results."""

from doc_tables import table

from mpimcom.instruments.roman.presets import usual_target
from mpimcom.report.pictures import new_figure

FIELDS = {"typical": "H158", "thin": "F184", "blue": "Y106"}
BIAS_GOALS = {"m": 1e-4, "c1": 5e-5, "c2": 5e-5}
STAR_GOALS = {"typical": 1e-4, "thin": 2e-4, "blue": 2e-4}
STAR_ERRORS = ("star_g1", "star_g2", "star_size")


def _bias(found):
    digits = 1 if found[1] > 1e-5 else 2
    return f"{found[0] * 1e5:+.{digits}f} ± {found[1] * 1e5:.{digits}f}"


def _column(run, own_noise):
    return {
        "κ/C": f"{run['kappa']:g}",
        "noise, over that at the production's κ": f"{run['noise'] / own_noise:.3f}",
        "area kept, and of that four deep": "{:.1%}, {:.1%}".format(*run["kept"]),
        "galaxies, and stars": f"{run['m'][2]}, {run['star_size'][2]}",
        **{f"{name} × 10⁵": _bias(run[name]) for name in BIAS_GOALS},
        "stars' rms g1, g2 and size × 10⁵": ", ".join(f"{run[name][0] * 1e5:.1f}" for name in STAR_ERRORS),
    }


def _side_by_side(columns):
    names = next(iter(columns.values()))
    return table(["", *columns], [[name, *(column[name] for column in columns.values())] for name in names])


def tables(results):
    made = {}
    if fields := {field: results[field] for field in FIELDS if field in results}:
        made["fields"] = _side_by_side(
            {
                f"`{name}`, {FIELDS[name]}": _column(runs["default"], runs["own"]["noise"])
                for name, runs in fields.items()
            }
        )
    if runs := results.get("cholesky"):
        titles = {"Cholesky": "Cholesky", "Sky": "Sky at that κ", "default": "Sky's default"}
        made["kernels"] = _side_by_side(
            {title: _column(runs[name], runs["Cholesky"]["noise"]) for name, title in titles.items()}
        )
    return made


def missed_goals(results):
    met = {}
    for field in (field for field in FIELDS if field in results):
        run = results[field]["default"]
        met[f"{field}: noise"] = run["noise"] < 1.1 * results[field]["own"]["noise"]
        met[f"{field}: area"] = run["kept"][1] >= 0.9
        met |= {f"{field}: {k}": abs(run[k][0]) < goal and run[k][1] < goal / 2 for k, goal in BIAS_GOALS.items()}
        met |= {f"{field}: {name}": run[name][0] < STAR_GOALS[field] for name in STAR_ERRORS}
    return [name for name, is_met in met.items() if not is_met]


def trade_figure(results):
    figure, axes = new_figure(1, 2, 4.4, 3.4)
    errors, noises = axes[0]
    for number, (field, band) in enumerate(FIELDS.items()):
        runs, colour = results[f"trade-{field}"], f"C{number}"
        kappas = [run["kappa"] for run in runs]
        errors.loglog(kappas, [max(run[name][0] for name in STAR_ERRORS) for run in runs], "o-", label=band)
        noises.semilogx(kappas, [100 * (run["noise"] / runs[0]["noise"] - 1) for run in runs], "o-")
        for place in (errors, noises):
            place.axvline(usual_target(band).sky_kappa, color=colour, ls=":")
    errors.set(xlabel="κ/C", ylabel="stars' worst rms of g₁, g₂ and size")
    noises.set(xlabel="κ/C", ylabel="more noise than at the production's κ [%]")
    errors.legend(title="dotted: the default")
    return figure
