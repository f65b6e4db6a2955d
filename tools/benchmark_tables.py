"""The tables of docs/performance.md, from benchmark.py's results."""

from typing import Any

from doc_tables import table

STAMP_RUNS = {
    "paper": "`paper`",
    "production": "`production`",
    "current": "`production` with the current stamps",
    "paper-iterative": "`paper-iterative`",
    "nodes": "`production`, three κ nodes, first 8 stamps",
    "empirical": "`paper`, Empirical without quality control, 16×16 stamps",
    "layers": "`layers`, 10×10 stamps",
}
SKY_RUNS = {
    "typical": "three layers, maps USTN",
    "typical-default": "the same at Sky's default κ",
    "typical-science": "science alone",
    "typical-layers": "OpenUniverse's 15 layers, maps USTN",
    "typical-cleaned": "every fault, all cleaning, science with ERR and DQ",
}
FIELDS = {"typical": "`typical`", "thin": "`thin`", "blue": "`blue`", "edge": "`edge`"}
BLAS_PHASES = ("overlaps", "factor", "solve", "refine", "basis")
STAMPS_IN_SQUARE_DEGREE = (3600 / 1.25) ** 2
CURRENT_STAMP_AREA = (34 * 0.0490196 / 1.25) ** 2  # over that of the others


def _per_stamp(result: dict[str, Any]) -> float:
    return result["mpimcom"]["seconds"] / result["stamps"]


def _core_hours(seconds_per_stamp: float) -> str:
    return f"{seconds_per_stamp * STAMPS_IN_SQUARE_DEGREE / 3600:,.0f}"


def _sky_table(results: dict[str, Any]) -> str:
    old = results["production"]["pyimcom"]["steady"]
    new = results["current"]["pyimcom"]["steady"] / CURRENT_STAMP_AREA
    rows = [
        (
            text,
            f"{results[name]['mpimcom']['seconds']:.0f}",
            f"**{old / (cost := _per_stamp(results[name])):,.0f}×**",
            f"{new / cost:,.0f}×",
            _core_hours(cost),
            f"{results[name]['mpimcom']['peak_gib']:.2f}",
        )
        for name, text in SKY_RUNS.items()
    ]
    heads = ["run on `typical`", "seconds", "against OpenUniverse's stamps", "against the current stamps"]
    ours = _per_stamp(results["production"]), _per_stamp(results["current"]) / CURRENT_STAMP_AREA
    return table([*heads, "core-hours a square degree", "GiB"], rows) + (
        f"\n\nPyIMCOM takes {old:.1f} s for each 1.25″ square with OpenUniverse's stamps, and {new:.1f} s with the "
        f"current ones: {_core_hours(old)} and {_core_hours(new)} core-hours a square degree, for one pass. "
        f"mpimcom's Cholesky takes {_core_hours(ours[0])} and {_core_hours(ours[1])}."
    )


def _fields_table(results: dict[str, Any]) -> str:
    rows = [
        (
            text,
            f"{_per_stamp(results[name]) / _per_stamp(results['typical']):.2f}",
            f"{results[name]['iterations']:.0f}",
            f"{results[name]['estimated_seconds'] / results[name]['mpimcom']['seconds']:.2f}",
            results[name]["comparison"],
        )
        for name, text in FIELDS.items()
    ]
    deep, threaded = results["sky-deep"], ""
    if {"typical-busy", "typical-threads"} <= results.keys():
        busy, threads = (results[name]["mpimcom"] for name in ("typical-busy", "typical-threads"))
        threaded = (
            f"Two threads are {busy['wall_seconds'] / threads['wall_seconds']:.2f} times as fast as one whose "
            f"neighbour is just as busy, in {threads['peak_gib']:.2f} GiB. "
        )
    heads = ["field", "time over `typical`'s", "iterations", "`check`'s estimate over the time", "`survey.py check`"]
    return table(heads, rows) + (
        f"\n\n{threaded}The case `deep`, widened to 1′, takes "
        f"{_per_stamp(deep) / _per_stamp(results['typical']):.1f} times `typical`'s time for its area, "
        f"in {deep['mpimcom']['peak_gib']:.2f} GiB."
    )


def tables(results: dict[str, Any]) -> dict[str, str]:
    def seconds(name: str, who: str = "mpimcom") -> float:
        return results[name][who]["seconds"]

    def peak(name: str, who: str = "mpimcom") -> str:
        return f"{results[name][who]['peak_gib']:.2f}"

    made = {"hardware": f"Hardware: {results['hardware']}."}
    made["stamp-kernels"] = table(
        ["run", "PyIMCOM, s", "mpimcom, s", "faster by", "PyIMCOM, GiB", "mpimcom, GiB"],
        [
            (
                text,
                f"{seconds(n, 'pyimcom'):.0f}",
                f"{seconds(n):.1f}",
                f"**{seconds(n, 'pyimcom') / seconds(n):.1f}×**",
                peak(n, "pyimcom"),
                peak(n),
            )
            for n, text in STAMP_RUNS.items()
            if "pyimcom" in results.get(n, {})
        ],
    )
    production = results.get("production", {})
    if {*SKY_RUNS} <= results.keys() and all("pyimcom" in results.get(n, {}) for n in ("production", "current")):
        made["sky-kernel"] = _sky_table(results)
    if {*FIELDS, "sky-deep"} <= results.keys():
        made["sky-fields"] = _fields_table(results)
    if production:
        phases = {k: v for k, v in production["phases"].items() if v > 0.01}
        whole = production["mpimcom"]["wall_seconds"]  # the phases are timed by the clock
        phases["start-up and writing"] = whole - sum(phases.values())
        rows = [
            (k, f"{v / production['stamps']:.3f}", f"{v / whole:.1%}", "yes" * (k in BLAS_PHASES))
            for k, v in phases.items()
        ]
        rate, best = production["factor_flops"] / phases["factor"] / 1e9, production["product_flops"] / 1e9
        made["phases"] = table(["phase", "seconds a stamp", "share", "BLAS or LAPACK"], rows) + (
            f"\n\nOutside BLAS and LAPACK: {1 - sum(phases[k] for k in BLAS_PHASES) / whole:.0%}. "
            f"The factorisation runs at {rate:.0f} GFlop/s, {rate / best:.0%} of the "
            f"{best:.0f} that a float32 matrix product reaches."
        )
    scaling = {"two-ranks": "Cholesky on `production`", "sky-two-ranks": "Sky on `production`, widened to 100″"}
    made["scaling"] = table(
        [
            "one block",
            "one rank, s",
            "two ranks, s",
            "efficiency",
            "without start-up",
            "GiB a rank",
            "items from the other rank",
        ],
        [
            (
                text,
                f"{(alone := results[n]['one_rank_seconds']):.0f}",
                f"{(shared := results[n]['mpimcom']['wall_seconds']):.0f}",
                f"**{alone / shared / 2:.0%}**",
                f"{results[n]['one_rank_block_seconds'] / results[n]['block_seconds'] / 2:.0%}",
                peak(n),
                results[n]["from_others"],
            )
            for n, text in scaling.items()
            if n in results
        ],
    )
    growth = {"production": "`production`", "deep": "`deep`", "stamps-64": "`small`", "stamps-676": "`small`"}
    made["growth"] = table(
        ["Cholesky on one rank", "stamps", "seconds a stamp", "GiB", "items computed twice"],
        [
            (text, results[n]["stamps"], f"{_per_stamp(results[n]):.3g}", peak(n), results[n]["computed_twice"])
            for n, text in growth.items()
            if n in results
        ],
    )
    return made
