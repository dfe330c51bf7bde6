"""The report: one HTML file that runs no script and loads nothing."""

import datetime
import os
from collections.abc import Sequence
from importlib.resources import files

from evlayers import __version__
from evlayers.calibration.evaluation import Evaluation, show_day
from evlayers.calibration.saved.run import Run
from evlayers.data.readers import Prices, Sessions
from evlayers.files import replacing
from evlayers.report import day, learning, policies
from evlayers.report.findings import Findings
from evlayers.report.markup import Content, Markup, tag

_NOTHING_FROM_OUTSIDE = "default-src 'none'; style-src 'unsafe-inline'"


def write_report(
    path: str | os.PathLike[str],
    run: Run,
    evaluation: Evaluation,
    sessions: Sessions,
    prices: Prices | None,
    *,
    title: str,
    note: str | None = None,
    dates: Sequence[datetime.date] = (),
) -> None:
    """Write `evaluation`, made from `run` on these sessions and prices, with `dates` in detail."""
    findings = Findings(evaluation.summary(), prices.currency if prices else None)
    labels = day.choose_days(evaluation, findings.rival, dates)
    views = {date: show_day(run, sessions, prices, date) for date in labels}
    shortfall_price = run.config.costs.shortfall_price or 0.0
    penalties = {
        name: shortfall_price * float(results.unmet.mean())
        for name, results in evaluation.policies.items()
    }
    body = [
        tag(
            "header",
            tag("p", f"evlayers · {findings.period}", class_="eyebrow"),
            tag("h1", title),
            tag("p", note, class_="note") if note else None,
            tag("p", findings.verdict(), class_="verdict"),
        ),
        policies.tiles(findings),
        policies.table(findings),
        day.days(views, labels, evaluation, findings),
        policies.money_spent(findings, penalties),
        learning.sets(run, next(iter(views.values())), findings.currency),
        _settings(run),
    ]
    with replacing(path) as temporary:
        temporary.write_text(_document(title, body), encoding="utf-8", errors="replace")


def _document(title: str, body: Content) -> str:
    style = files("evlayers.report").joinpath("style.css").read_text(encoding="utf-8")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", http_equiv="Content-Security-Policy", content=_NOTHING_FROM_OUTSIDE),
        tag("title", f"{title} · evlayers"),
        tag("style", Markup(style)),
    )
    return f"<!doctype html>\n{tag('html', head, tag('body', tag('main', body)), lang='en')}\n"


def _settings(run: Run) -> Markup:
    config, split = run.config, run.split
    site, costs = config.site, config.costs
    limit = f"a limit of {site.limit_kw:g} kW" if site.limit_kw else "no site limit"
    shortfall = f"{costs.shortfall_price:g} a kWh unmet, " if costs.shortfall_price else ""
    plans = f"every {config.rolling.every_minutes:g} minutes" if config.rolling else "once a day"
    facts = {
        "Site": f"{site.timezone}, chargers of {site.charger_kw:g} kW, {limit}",
        "Costs": f"{shortfall}{costs.demand_charge:g} a kW of each day's peak",
        "Plans": f"{plans}, in steps of {site.step_minutes:g} minutes",
        "Trained": f"on {split.training_days:,} days, and checked on {split.validation_days:,} "
        f"from {split.validation_from}",
        "Tuned caps": ", ".join(f"{name} {cap:,.1f} kW" for name, cap in run.caps.items()),
        "Written by": f"evlayers {__version__}",
    }
    return tag("footer", tag("dl", ((tag("dt", k), tag("dd", v)) for k, v in facts.items())))
