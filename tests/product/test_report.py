import html
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

from evlayers.cli import main
from evlayers.report.chart import Axis
from evlayers.report.findings import Findings

SHARP = '<img src=x onerror="alert(1)">&\''
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
# The report runs no script of its own, so it is measured in a frame by a page that does.
MEASURE = """<iframe style="width: {width}px; height: 800px" srcdoc="{report}" onload="
const page = this.contentDocument, all = (selector) => [...page.querySelectorAll(selector)];
const shown = () => all('.panel').map((panel) => panel.offsetHeight > 0);
const before = shown();
all('.tabs label').at(-1).click();
const outside = (text) => {{
  const inner = text.getBoundingClientRect(), outer = text.closest('svg').getBoundingClientRect();
  return inner.left < outer.left - 3 || inner.right > outer.right + 3;
}};
document.body.textContent = JSON.stringify({{
  before, after: shown(),
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  charts: all('svg[role=img]').filter((svg) => svg.getBoundingClientRect().height > 40).length,
  clipped: all('svg text').filter(outside).map((text) => text.textContent),
  heading: page.querySelector('h1').textContent,
  images: page.images.length,
  stroke: page.defaultView.getComputedStyle(page.querySelector('polyline')).stroke,
}});"></iframe>"""


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.attributes, self.texts = set(), {}, []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(attributes)

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def report(site, trained, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    sessions = pd.read_csv(site / "sessions.csv")
    sessions.assign(station=SHARP + sessions["station"]).to_csv(folder / "s.csv", index=False)
    words = ["report", trained, "--sessions", folder / "s.csv", "--out", folder / "report.html"]
    assert main([*map(str, words), "--title", SHARP, "--note", SHARP]) == 0
    return (folder / "report.html").read_text(encoding="utf-8")


def test_the_page_stands_alone_and_users_text_stays_text(report):
    page = Page(report)
    assert not page.tags & {"script", "img", "link", "iframe"}
    assert not set(page.attributes) & {"src", "href", "onerror"}
    assert not re.search(r"https?:|url\(|@import|\bnan\b|\binf\b", report)
    assert page.texts.count(SHARP) == 2
    assert any(f"station {SHARP}S0" in text for text in page.texts)


def test_the_page_shows_the_evaluations_figures(report, evlayers, trained):
    texts = Page(report).texts
    for name, policy in json.loads(evlayers("evaluate", trained, "--json").out)["policies"].items():
        assert texts[texts.index(name) + 2] == f"{policy['mean_cost']:.2f}"


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
@pytest.mark.parametrize("width", [1200, 380])
def test_a_browser_draws_it_and_switches_days(report, tmp_path, width):
    harness = MEASURE.format(width=width, report=html.escape(report))
    (tmp_path / "page.html").write_text(harness, encoding="utf-8")
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --dump-dom"
    )
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [BROWSER, *flags.split(), *as_root, f"--user-data-dir={tmp_path / 'profile'}"]
    dom = subprocess.check_output(
        [*command, (tmp_path / "page.html").as_uri()], text=True, timeout=120
    )
    seen = json.loads("".join(Page(dom).texts))
    assert seen["before"] == [True, False, False] and seen["after"] == [False, False, True]
    assert (seen["overflow"], seen["clipped"], seen["images"], seen["charts"]) == (0, [], 0, 9)
    assert seen["heading"] == SHARP
    assert seen["stroke"].startswith("rgb")


@pytest.mark.parametrize("values", [[0], [5, 5], [-3, -3], [np.nan], [0, 1e-12], [-0.02, 1.4e4]])
def test_an_axis_holds_its_values(values):
    axis = Axis.around(values)
    assert axis.low < axis.high and 2 <= len(axis.ticks) <= 8
    assert not any(value < axis.low or value > axis.high for value in values)


@pytest.mark.parametrize(
    ("learned", "interval", "days", "words"),
    [
        (
            90,
            (4, 16),
            30,
            "10.0% less than the best baseline, tuned_cap, and the interval excludes",
        ),
        (96, (2, 6), 30, "excludes zero; its lead over uncontrolled may be chance"),
        (98, (-1, 5), 30, "2.0% less than the best baseline, tuned_cap, but the interval includes"),
        (105, (-8, -2), 30, "5.0% more than the best baseline, tuned_cap"),
        (90, (10, 10), 1, "too few days"),
        (100, (0, 0), 30, "the same as"),
    ],
)
def test_the_verdict_is_plain_about_ties_and_losses(learned, interval, days, words):
    costs = {"uncontrolled": 120, "tuned_cap": 100, "learned": learned, "oracle": 70}
    difference = {"mean": 100 - learned, "low": interval[0], "high": interval[1]}
    summary = {
        "days": days,
        "policies": {name: {"mean_cost": cost} for name, cost in costs.items()},
        "differences": {
            "tuned_cap": {"learned": difference},
            "uncontrolled": {"learned": {"mean": 120 - learned, "low": 95 - learned, "high": 50}},
        },
    }
    assert words in Findings(summary).verdict()
