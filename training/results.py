"""Train and evaluate the shipped configs, and write docs/results.md.

Run: python training/results.py --sessions FILE --prices FILE --real-time FILE --garages FILE FILE
     --campus FILE FILE

Each experiment's figures are kept in --keep, so `--only NAME...` repeats some and reuses the rest.
"""

import argparse
import json
import time
import warnings
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import evlayers as ev
from evlayers.control.rules import KINDS
from evlayers.forecast.prices import PriceFit

ROOT = Path(__file__).parents[1]
Figures = dict[str, Any]

FIXED = {kind: {"learn": [], "context": []} for kind in ("price", "presence", "energy")}
NO_FORECAST: Figures = {"forecast": {"learn": []}}


def learning(kind: str, *names: str, **table: str) -> Figures:
    return FIXED | NO_FORECAST | {kind: {"learn": names, "context": names, **table}}


# Each changes the [model] of workplace.toml. A parameter learned alone has its network.
ABLATIONS = {
    "rho": ("ρ, of a ball", learning("price", "rho", set="ball")),
    "R": ("R", learning("price", "diagonal")),
    "gamma": ("γ", learning("presence", "gamma")),
    "weights": ("weights", learning("presence", "weights")),
    "shifts": ("shifts", learning("presence", "arrival", "departure")),
    "need": ("energy bound", learning("energy", "high")),
    "forecast": ("price forecast", FIXED),
    "constants": ("sets, no networks", NO_FORECAST | {kind: {"context": []} for kind in FIXED}),
}
BILLED = ("monthly", "overnight", "realtime")
SEEDS = {"overnight_1": 1, "overnight_2": 2}
DAILY = ("workplace", "rolling", "cvar", "small_workplace", "small_rolling", "depot")
PROMISED = {"monthly_promise": "workplace", "overnight_promise": "garages"}
CAMPUS = ("campus", "campus_1", "campus_2")
EXPERIMENTS = (*BILLED, *PROMISED, *SEEDS, *CAMPUS, *DAILY, *ABLATIONS)
SMALL_SHARE = 0.35
NOT_RUN = "Not run."


def files_of(name: str, arguments: argparse.Namespace) -> list[Path | None] | None:
    """An experiment's sessions and prices; None if they were not given."""
    if name.startswith("overnight"):
        return arguments.garages
    if name in CAMPUS:
        return arguments.campus and [arguments.sessions, None]
    if name == "realtime":
        return arguments.real_time and [arguments.sessions, arguments.real_time]
    return [arguments.sessions, None if name.startswith(("monthly", "depot")) else arguments.prices]


def measure(name: str, arguments: argparse.Namespace) -> Figures:
    """One experiment's evaluation on its test days."""
    stem = "workplace" if name in ABLATIONS else name.removeprefix("small_").partition("_")[0]
    config = ev.load_config(ROOT / "configs" / f"{stem}.toml").updated(arguments.changes)
    config = config.updated(
        {"training": {"seed": CAMPUS.index(name) if name in CAMPUS else SEEDS.get(name, 0)}}
    )
    if name in CAMPUS:
        config = config.with_files(building=arguments.campus[0], solar=arguments.campus[1])
    if name in PROMISED:
        config = config.updated({"service": {"full_share": 0.97}})
    if name in ABLATIONS:
        config = config.updated({"model": ABLATIONS[name][1]})
    (log, priced), zone = files_of(name, arguments), config.site.timezone
    prices = priced and ev.read_prices(priced, site_timezone=zone)
    if name == "depot":
        sessions = ev.generate("depot").read()[0]
    else:
        sessions = ev.read_sessions(log, site_timezone=zone)
    if name.startswith("small_"):
        frame = sessions.frame.sample(frac=SMALL_SHARE, random_state=0).sort_index()
        nobody = frame["driver"].where(frame["row"] < 0)
        sessions = replace(sessions, frame=frame.assign(driver=nobody).reset_index(drop=True))
    started = time.perf_counter()
    run = ev.train(config, sessions, prices)
    figures = {"seconds": time.perf_counter() - started, "epoch": run.best_epoch}
    if name in BILLED:
        ev.save_run(run, arguments.keep / name, overwrite=True)
    if name == "realtime":
        run.control.policies.update(without_parts(run.control.policies["learned"]))
    figures |= ev.evaluate(run, sessions, prices).summary()
    if name == "workplace":
        figures["alone"] = ev.evaluate(run, sessions, prices, sharing=False).summary()
    return figures


def without_parts(learned: Any) -> dict[str, Any]:
    """The learned planner, with its price set shrunk to a point, and then also held still."""
    point = deepcopy(learned)
    point.layer.price = None
    still = deepcopy(point)
    still.prices.fit = PriceFit()
    return {"learned, ρ = 0": point, "learned, ρ = 0, fixed centre": still}


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    lines = [names := list(header), ["---", *["--:"] * (len(names) - 1)], *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def gap(figures: Figures, policy: str, in_percent: bool = False) -> str:
    """A policy's mean cost above the learned one's, with its interval."""
    found = figures["differences"][policy].get("learned")
    if found is None or found["low"] is None:
        return ""
    if abs(found["high"] - found["low"]) < 1e-4 > abs(found["mean"]):
        return "nothing"
    unit = cost(figures, policy) / 100 if in_percent else 1
    mean, low, high = (found[key] / unit for key in ("mean", "low", "high"))
    return f"{mean:+.2f}{'%' * in_percent} ({low:+.2f} to {high:+.2f})"


def cost(figures: Figures, policy: str, key: str = "mean_cost") -> float:
    return figures["policies"][policy][key]


def best_rule(figures: Figures) -> str:
    rules = [*KINDS, "earliest_deadline"]
    return min((n for n in figures["policies"] if n in rules), key=lambda n: cost(figures, n))


def billed(figures: Figures) -> str:
    header = "policy", "total", "demand", "unmet", "left short", "saving taken"
    cells = "{total_cost:,.0f};{demand_cost:,.0f};{unmet_cost:,.0f};{short:.1%};{saving_share:.0%}"
    rows = [
        (f"`{name}`", *cells.format(short=one["left_short"] / one["visits"], **one).split(";"))
        for name, one in figures["policies"].items()
    ]
    return f"{table(header, rows)}\n\n{verdict(figures)}"


def promised(found: dict[str, Figures]) -> str:
    """For each site: the bill, the share served, and the bill above `learned` at equal service."""
    sites = {site: found[name] for name, site in PROMISED.items() if name in found}
    if not sites:
        return NOT_RUN

    def cells(figures: Figures, name: str) -> tuple[str, str, str]:
        one, unit = figures["policies"][name], cost(figures, "learned", "total_bill") / 100
        apart = figures["promise"]["at_equal_service"].get(name, {}).values()
        shares = [figures["days"] * (value or 0) / unit for value in apart]
        above = "{:+.1f}% ({:+.1f} to {:+.1f})".format(*shares) if shares else ""
        return f"{one['total_bill']:,.0f}", f"{one['served_share']:.1%}", above

    header = [text for site in sites for text in (f"{site}: bill", "served", "at equal service")]
    rows = [
        (f"`{name}`", *(cell for figures in sites.values() for cell in cells(figures, name)))
        for name in next(iter(sites.values()))["policies"]
    ]
    kept = [
        f"{site}, {'epoch ' + str(each['epoch']) if each['epoch'] else 'none'}"
        for site, each in sites.items()
    ]
    epochs = f"Epochs of training that were kept: {'; '.join(kept)}."
    return f"{table(['policy', *header], rows)}\n\n{epochs}"


def campus(found: dict[str, Figures]) -> str:
    """The first seed's costs, and what each seed saves."""
    if "campus" not in found:
        return NOT_RUN
    rows = [
        (
            str(seed),
            f"{cost(each, 'learned', 'total_cost'):,.0f}",
            *(
                gap(each, name, True)
                for name in (best_rule(each), "point_forecast", "classical_load")
            ),
            str(each["epoch"] or "none"),
        )
        for seed, name in enumerate(CAMPUS)
        if (each := found.get(name))
    ]
    header = (
        "seed",
        "`learned`",
        "saved on the best rule",
        "on `point_forecast`",
        "on `classical_load`",
        "epoch kept",
    )
    coverage = found["campus"]["sets"]["coverage"]["net loads"]["after"]
    held = f"Its set held {coverage:.0%} of the test days' error paths whole."
    return f"{billed(found['campus'])} {held}\n\n{table(header, rows)}"


def risky(figures: Figures) -> str:
    header = "policy", "mean a day", "CVaR 90%", "left short"
    cells = "{mean_cost:.2f};{cvar:.2f};{short:.1%}"
    rows = [
        (f"`{name}`", *cells.format(short=one["left_short"] / one["visits"], **one).split(";"))
        for name, one in figures["policies"].items()
        if name not in ("moving_cap", "timer")  # without a demand charge, these repeat others
    ]
    return f"{table(header, rows)}\n\n{verdict(figures)}"


def verdict(figures: Figures) -> str:
    rule = best_rule(figures)
    kept = f"epoch {figures['epoch']}" if figures["epoch"] else "no epoch"
    return (
        "{first_day} to {last_day}. ".format(**figures)
        + f"`learned` saves {gap(figures, rule, True)} on the best rule, `{rule}`, and "
        f"{gap(figures, 'grid', True)} on `grid`. Training took {figures['seconds']:.0f} s, "
        f"and kept {kept}."
    )


def daily(found: dict[str, Figures]) -> str:
    names = "uncontrolled", "nominal", "classical", "grid", "learned", "oracle"
    rows = [
        (
            f"`{name}`",
            *(f"{cost(found[name], policy):.2f}" for policy in names),
            gap(found[name], best_rule(found[name])),
        )
        for name in DAILY
        if name in found
    ]
    return table(("config", *names, "saved on the best rule"), rows) if rows else NOT_RUN


def ablation(found: dict[str, Figures]) -> str:
    labels = {name: label for name, (label, _) in ABLATIONS.items()} | {"workplace": "all"}
    rows = [
        (label, f"{cost(found[name], 'learned'):.2f}", gap(found[name], "grid"))
        for name, label in labels.items()
        if name in found
    ]
    return table(("learned", "cost", "saved on `grid`"), rows) if rows else NOT_RUN


def page(found: dict[str, Figures], acnsim: Path) -> str:
    parts = dict.fromkeys((*BILLED, "seeds", "alone", "acnsim"), NOT_RUN)
    for name in found.keys() & BILLED:
        parts[name] = (risky if name == "realtime" else billed)(found[name])
    if seeds := [found[name] for name in SEEDS if name in found]:
        parts["seeds"] = " and ".join(gap(each, "grid", True) for each in seeds) + "."
    if "workplace" in found:
        parts["alone"] = f"{cost(found['workplace']['alone'], 'learned'):.2f}."
    if acnsim.exists():
        parts["acnsim"] = acnsim.read_text(encoding="utf-8").strip()
    template = Path(__file__).with_name("results_template.md").read_text(encoding="utf-8")
    return template.format(
        **parts,
        promised=promised(found),
        campus=campus(found),
        daily=daily(found),
        ablation=ablation(found),
        share=SMALL_SHARE,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", type=Path, required=True, help="of the workplace")
    parser.add_argument("--prices", type=Path, required=True, help="for the separate days")
    parser.add_argument("--real-time", type=Path, help="five-minute prices")
    parser.add_argument("--garages", type=Path, nargs=2, help="their sessions and prices")
    parser.add_argument("--campus", type=Path, nargs=2, help="a building and its solar output")
    parser.add_argument("--out", type=Path, default=ROOT / "docs" / "results.md")
    parser.add_argument("--keep", type=Path, default=Path("runs", "results"))
    parser.add_argument("--only", nargs="*", choices=EXPERIMENTS, default=EXPERIMENTS)
    parser.add_argument("--changes", type=json.loads, default={}, help="to every config, as JSON")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", ".*(no earlier session|cut to the day's horizon)")

    arguments.keep.mkdir(parents=True, exist_ok=True)
    files = {name: arguments.keep / f"{name}.json" for name in EXPERIMENTS}
    for name in arguments.only:
        given = files_of(name, arguments) is not None
        print(name if given else f"{name}: skipped, as its files are not given", flush=True)
        if given:
            files[name].write_text(json.dumps(measure(name, arguments)))
    found = {name: json.loads(file.read_text()) for name, file in files.items() if file.exists()}
    arguments.out.write_text(page(found, arguments.keep / "acnsim.md"), encoding="utf-8")


if __name__ == "__main__":
    main()
