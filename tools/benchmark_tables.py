"""The tables of docs/performance.md, from benchmark.py's results."""

from typing import Any

from doc_tables import table

STAMP_RUNS = {
    "paper": "`paper`",
    "production": "`production`",
    "paper-iterative": "`paper-iterative`",
    "nodes": "`production`, three κ nodes, first 8 stamps",
    "empirical": "`paper`, Empirical without quality control, 16×16 stamps",
    "layers": "`layers`, 10×10 stamps",
}
SKY_RUNS = {
    "sky": "three layers, all maps",
    "sky-science": "science layer alone, no maps",
    "sky-15-layers": "15 layers, all maps",
    "sky-deep": "`deep` (28 exposures): three layers, all maps",
}
BLAS_PHASES = ("overlaps", "factor", "solve", "refine", "basis")
STAMPS_IN_SQUARE_DEGREE = (3600 / 1.25) ** 2


def tables(results: dict[str, Any]) -> dict[str, str]:
    def seconds(name: str, who: str = "mpimcom") -> float:
        return results[name][who]["seconds"]

    def per_stamp(name: str) -> float:
        return seconds(name) / results[name]["stamps"]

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
    if steady := production.get("pyimcom", {}).get("steady"):
        made["sky-kernel"] = table(
            ["run", "seconds", "ms a stamp", f"faster than PyIMCOM's {steady:.1f} s by", "iterations", "GiB"],
            [
                (
                    text,
                    f"{seconds(n):.0f}",
                    f"{1000 * per_stamp(n):.1f}",
                    f"**{steady / per_stamp(n):,.0f}×**" if n != "sky-deep" else "–",
                    f"{results[n]['iterations']:.0f}",
                    peak(n),
                )
                for n, text in SKY_RUNS.items()
                if n in results
            ],
        )
        costs = {"PyIMCOM, Cholesky": steady, "mpimcom, Cholesky": per_stamp("production")}
        costs |= {f"mpimcom, Sky: {SKY_RUNS[n]}": per_stamp(n) for n in list(SKY_RUNS)[:3] if n in results}
        made["core-hours"] = table(
            ["code", "core-hours"],
            [(text, f"{cost * STAMPS_IN_SQUARE_DEGREE / 3600:,.0f}") for text, cost in costs.items()],
        )
    if production:
        phases, whole = {k: v for k, v in production["phases"].items() if v > 0.01}, seconds("production")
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
    scaling = {
        "one-rank": "`production`, one rank",
        "two-ranks": "`production`, two ranks",
        "two-threads": "`production`, two threads",
        "deep": "`deep`, one rank",
        "stamps-64": "`small`, 64 stamps",
        "stamps-676": "`small`, 676 stamps",
    }
    made["scaling"] = table(
        [
            "run",
            "seconds",
            "seconds a stamp",
            "speed-up",
            "GiB a rank",
            "items read from another rank",
            "items computed twice",
        ],
        [
            (
                text,
                f"{seconds(n):.0f}",
                f"{per_stamp(n):.3g}",
                f"{seconds('one-rank') / seconds(n):.2f}×" if n.startswith("two") and "one-rank" in results else "",
                peak(n),
                results[n]["from_others"],
                results[n]["computed_twice"],
            )
            for n, text in scaling.items()
            if n in results
        ],
    )
    return made
