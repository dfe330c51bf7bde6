"""Train and evaluate the shipped configs, and write docs/results.md.

Run: python training/results.py --sessions FILE --prices FILE

Each experiment's figures are kept in --keep, so `--only NAME...` repeats some and reuses the rest.
"""

import argparse
import json
import time
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import evlayers as ev

ROOT = Path(__file__).parents[1]
Figures = dict[str, Any]

FIXED = {kind: {"learn": [], "context": []} for kind in ("price", "presence", "energy")}
NO_FORECAST: Figures = {"forecast": {"learn": []}}


def learning(kind: str, *names: str, **table: str) -> Figures:
    return FIXED | NO_FORECAST | {kind: {"learn": names, "context": names, **table}}


# Each changes the flagship's [model]. A parameter learned alone has its network.
ABLATIONS = {
    "rho": ("ρ, of a ball in place of the ellipsoid", learning("price", "rho", set="ball")),
    "R": ("R", learning("price", "diagonal")),
    "gamma": ("γ", learning("presence", "gamma")),
    "weights": ("the weights", learning("presence", "weights")),
    "shifts": ("the shifts", learning("presence", "arrival", "departure")),
    "need": ("the energy bound", learning("energy", "high")),
    "forecast": ("the price forecast", FIXED),
    "constants": ("the sets, no networks", NO_FORECAST | {kind: {"context": []} for kind in FIXED}),
}
SITES = ("workplace", "rolling", "cvar", "small_workplace", "small_rolling", "depot")
EXPERIMENTS = (*SITES, *ABLATIONS)
SMALL_SHARE = 0.35


def measure(name: str, arguments: argparse.Namespace) -> Figures:
    """One experiment's evaluation on its test days."""
    stem = "workplace" if name in ABLATIONS else name.removeprefix("small_")
    config = ev.load_config(ROOT / "configs" / f"{stem}.toml").updated(arguments.changes)
    if name in ABLATIONS:
        config = config.updated({"model": ABLATIONS[name][1]})
    if name == "depot":
        sessions, prices = ev.generate("depot").read()[0], None
    else:
        sessions = ev.read_sessions(arguments.sessions, site_timezone=config.site.timezone)
        prices = ev.read_prices(arguments.prices, site_timezone=config.site.timezone)
    if name.startswith("small_"):
        frame = sessions.frame.sample(frac=SMALL_SHARE, random_state=0).sort_index()
        nobody = frame["driver"].where(frame["row"] < 0)
        sessions = replace(sessions, frame=frame.assign(driver=nobody).reset_index(drop=True))
    started = time.process_time()
    run = ev.train(config, sessions, prices)
    figures = {"seconds": time.process_time() - started, "caps": run.caps}
    figures |= ev.evaluate(run, sessions, prices).summary()
    if name == "workplace":
        figures["alone"] = ev.evaluate(run, sessions, prices, sharing=False).summary()
    if name == "cvar":
        days = ev.build_days(sessions, prices, config.site.build())
        test = days.between(run.split.test_from, None).batch()
        layer = ev.ChargingLayer(shortfall_price=config.costs.shortfall_price)
        plan = layer(test.actual.replace(price=test.expected.price))
        figures["informed"] = float(ev.losses.cvar(ev.replay(plan, test.actual).cost, 0.9))
    return figures


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    names = list(header)
    lines = [names, ["---", *["--:"] * (len(names) - 1)], *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def gap(figures: Figures, policy: str) -> str:
    """A policy's mean cost above the learned one's."""
    found = figures["differences"][policy].get("learned")
    if found is None or found["low"] is None:
        return ""
    return "{mean:+.2f} ({low:+.2f} to {high:+.2f})".format(**found)


def cost(figures: Figures, policy: str, key: str = "mean_cost") -> float:
    return figures["policies"][policy][key]


def policies(figures: Figures) -> str:
    header = ("policy", "mean cost", "above learned (95%)", "CVaR 90%", "bill", "peak kW", "unmet")
    cells = "{mean_cost:.2f};{gap};{cvar:.2f};{bill:.2f};{peak_kw:.1f};{unmet_share:.1%}"
    rows = [
        (f"`{name}`", *cells.format(gap=gap(figures, name), **found).split(";"))
        for name, found in figures["policies"].items()
    ]
    rivals = [name for name in figures["policies"] if name != "oracle"]
    coverage = ", ".join(f"`{name}` {share:.0%}" for name, share in figures["coverage"].items())
    notes = [
        "{days} test days, {first_day} to {last_day}.".format(**figures),
        f"The cheapest short of the oracle is `{min(rivals, key=lambda n: cost(figures, n))}`.",
        f"The tuned cap is {figures['caps']['tuned_cap']:.0f} kW.",
        f"Days whose prices lay in the price set: {coverage}." if coverage else "",
        f"Days not solved: {sum(found['failed_days'] for found in figures['policies'].values())}.",
        f"Training, baselines included, took {figures['seconds']:.0f} s of processor time.",
    ]
    return f"{table(header, rows)}\n\n" + "\n".join(filter(None, notes))


def targets(found: dict[str, Figures]) -> str:
    rows = []
    for name, key, rival, wanted in (
        ("workplace", "mean_cost", "tuned_cap", 0.02),
        ("workplace", "mean_cost", "grid", 0.03),
        ("rolling", "mean_cost", "tuned_cap", 0.06),
        ("cvar", "cvar", "uncontrolled", 0.10),
        ("cvar", "mean_cost", "uncontrolled", 0.0),
    ):
        if name in found:
            saved = 1 - cost(found[name], "learned", key) / cost(found[name], rival, key)
            what = f"`{name}.toml`: {'CVaR' if key == 'cvar' else 'mean cost'} below `{rival}`"
            verdict = "met" if saved >= wanted else "**missed**"
            rows.append((what, f"{wanted:.0%}", f"{saved:.1%}", verdict))
    return table(("`learned`", "target", "measured", ""), rows)


def ablation(found: dict[str, Figures]) -> str:
    labels = {name: label for name, (label, _) in ABLATIONS.items()} | {"workplace": "all"}
    rows = [
        (
            label,
            *(f"{cost(found[name], p):.2f}" for p in ("grid", "learned")),
            gap(found[name], "grid"),
        )
        for name, label in labels.items()
        if name in found
    ]
    return table(("learned", "start (`grid`)", "after training", "saved (95%)"), rows)


def page(found: dict[str, Figures]) -> str:
    parts = dict.fromkeys((*SITES, "alone", "informed"), "Not run.")
    parts |= {name: policies(found[name]) for name in SITES if name in found}
    if "workplace" in found:
        alone = found["workplace"]["alone"]
        parts["alone"] = ", ".join(f"`{p}` {cost(alone, p):.2f}" for p in ("grid", "learned")) + "."
    if "cvar" in found:
        parts["informed"] = f"{found['cvar']['informed']:.2f}."
    template = Path(__file__).with_name("results_template.md").read_text(encoding="utf-8")
    return template.format(
        **parts, targets=targets(found), ablation=ablation(found), share=SMALL_SHARE
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", type=Path, required=True)
    parser.add_argument("--prices", type=Path, required=True)
    parser.add_argument("--out", type=Path, default=ROOT / "docs" / "results.md")
    parser.add_argument("--keep", type=Path, default=Path("runs", "results"))
    parser.add_argument("--only", nargs="*", choices=EXPERIMENTS, default=EXPERIMENTS)
    parser.add_argument("--changes", type=json.loads, default={}, help="to every config, as JSON")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", ".*(no earlier session|cut to the day's horizon)")

    arguments.keep.mkdir(parents=True, exist_ok=True)
    files = {name: arguments.keep / f"{name}.json" for name in EXPERIMENTS}
    for name in arguments.only:
        print(name, flush=True)
        files[name].write_text(json.dumps(measure(name, arguments)))
    found = {name: json.loads(file.read_text()) for name, file in files.items() if file.exists()}
    arguments.out.write_text(page(found), encoding="utf-8")


if __name__ == "__main__":
    main()
