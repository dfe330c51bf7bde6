"""An evaluation in words and table cells, the same in the terminal and in the report."""

import math
from dataclasses import dataclass
from typing import Any

MEANINGS = {
    "uncontrolled": "everyone charges at once",
    "tuned_cap": "the same, under a tuned constant cap",
    "earliest_deadline": "first to leave goes first, under a cap",
    "least_laxity": "least slack goes first, under a cap",
    "nominal": "planned on the forecast alone",
    "classical": "sets fitted by statistics",
    "grid": "classical, with searched radii",
    "learned": "sets trained on realised cost",
    "oracle": "the best plan in hindsight",
}
_BILLED_MEANINGS = MEANINGS | {
    "moving_cap": "the same, under a cap that follows season and fleet",
    "least_laxity": "least slack goes first, under that cap",
    "timer": "waits for off-peak hours while there is slack",
    "pause": "pauses at a high price while there is slack",
    "cheap_hours": "waits for cheaper hours while there is slack",
    "self_consumption": "least_laxity; the battery covers the load until empty",
    "peak_shaving": "least_laxity; the battery only guards the cap",
    "point_forecast": "grid, with no set on the building's load",
    "classical_load": "grid, with that set as statistics fit it",
    "declared": "re-planned on the declarations alone",
    "classical": "re-planned with sets that are fitted by statistics",
    "grid": "re-planned on past visits, with searched settings",
    "learned": "the same, trained on realised cost",
    "oracle": "hindsight, over whole billing periods",
}
_PARTS = ("energy", "demand", "unmet", "total")


@dataclass(frozen=True)
class Findings:
    """`summary` is what `Evaluation.summary` returns."""

    summary: dict[str, Any]
    currency: str | None = None

    @property
    def policies(self) -> dict[str, dict[str, Any]]:
        return dict(self.summary["policies"])

    @property
    def rival(self) -> str:
        """The cheapest other policy that could be run."""
        return min(self._baselines, key=self.cost)

    @property
    def _baselines(self) -> list[str]:
        return [name for name in self.policies if name not in ("learned", "oracle")]

    @property
    def period(self) -> str:
        days, first, last = (self.summary[key] for key in ("days", "first_day", "last_day"))
        return f"{days:,} test days, {first} to {last}" if days > 1 else f"1 test day, {first}"

    @property
    def units(self) -> str:
        return f"Mean costs a day{f', in {self.currency}' if self.currency else ''}."

    @property
    def span(self) -> int:
        """The number of mean days that a cost stands for."""
        return 1

    @property
    def cost_title(self) -> str:
        return "mean cost a day"

    def cost(self, name: str) -> float:
        return float(self.span * self.policies[name]["mean_cost"])

    def above_learned(self, name: str) -> tuple[float, float, float]:
        """A policy's mean cost less the learned one's, and its interval; NaN without one."""
        found = self._difference(name)
        mean, low, high = (found[key] for key in ("mean", "low", "high"))
        if self.summary["days"] < 2 or low is None or high is None:
            low = high = math.nan
        return self.span * mean, self.span * low, self.span * high

    def _difference(self, name: str) -> dict[str, Any]:
        return dict(self.summary["differences"][name]["learned"])

    def saving(self, name: str) -> float:
        """The share of a policy's mean cost that the learned one saves; NaN unless it is a cost."""
        return 1 - self.cost("learned") / self.cost(name) if self.cost(name) > 0 else math.nan

    def money(self, value: float, sign: str = "") -> str:
        """All amounts get the same decimals: enough for four digits of the largest."""
        largest = max(abs(self.cost(name)) for name in self.policies)
        decimals = 0 if largest >= 1000 else 1 if largest >= 100 else 2 if largest >= 1 else 4
        return f"{value:{sign}z,.{decimals}f}"

    def meaning(self, name: str) -> str:
        if name == "learned" and not self.kept_epoch:
            return "as training began: no epoch was kept"
        return MEANINGS.get(name, "")

    @property
    def kept_epoch(self) -> int:
        return int(self.summary.get("sets", {}).get("kept_epoch", 0))

    def header(self) -> list[str]:
        return [
            "policy",
            "cost",
            "vs learned",
            f"{percent(self.summary['confidence'])} interval",
            f"CVaR{100 * self.summary['cvar_level']:g}",
            "unmet",
            "peak kW",
        ]

    def row(self, name: str) -> list[str]:
        policy, difference, interval = self.policies[name], "", ""
        if name != "learned":
            mean, low, high = self.above_learned(name)
            difference = self.money(mean, "+")
            if not math.isnan(low):
                interval = f"{self.money(low, '+')} to {self.money(high, '+')}"
        return [
            name,
            self.money(self.cost(name)),
            difference,
            interval,
            self.money(policy["cvar"]),
            f"{policy['unmet_share']:z.1%}",
            f"{policy['peak_kw']:,.1f}",
        ]

    def verdict(self) -> str:
        """How the learned policy stands against the best of the others, win or lose."""
        mean, low, high = self.above_learned(self.rival)
        saving = self.saving(self.rival)
        amount = self.money(abs(mean)) if math.isnan(saving) else f"{abs(saving):.1%}"
        if abs(mean) <= 1e-6 * abs(self.cost(self.rival)):
            return f"The learned policy costs the same as the best baseline, {self.rival}."
        claim = (
            f"The learned policy costs {amount} {'less' if mean > 0 else 'more'} than "
            f"the best baseline, {self.rival}"
        )
        if math.isnan(low):
            return f"{claim}; these are too few days to tell that from chance."
        if low <= 0 <= high:
            return f"{claim}, but the interval includes zero: it may be chance."
        close = [name for name in self._baselines if self.above_learned(name)[1] <= 0]
        if mean > 0 and close:
            doubt = f"its lead over {' and '.join(close)} may be chance"
            return f"{claim}, and the interval excludes zero; {doubt}."
        return f"{claim}, and the interval excludes zero."

    def caveats(self) -> list[str]:
        """What a reader needs in order to judge the table."""
        sentences = [
            "Power that a vehicle leaves unused is shared among the others, which needs a load "
            "manager; 'evaluate --no-sharing' shows the cost without one."
            if self.summary["sharing"]
            else "Plans are followed without sharing: power that a vehicle leaves unused is lost."
        ]
        coverage = [
            f"{name} {share:.0%}"
            for name, share in self.summary["coverage"].items()
            if share is not None
        ]
        if coverage:
            sentences.append(
                f"Coverage, the test days whose prices lay in the price set: "
                f"{', '.join(coverage)}. A set tuned for cost need not cover, "
                "unless the config states a coverage."
            )
        failed = [
            f"{name} {policy['failed_days']}"
            for name, policy in self.policies.items()
            if policy["failed_days"]
        ]
        if failed:
            sentences.append(
                f"Days not solved, and so charged as if nothing was offered: {', '.join(failed)}."
            )
        return sentences


class BilledFindings(Findings):
    """The findings of a site that runs on through time. Its costs are totals over the test days."""

    @property
    def units(self) -> str:
        return f"Total costs{f', in {self.currency}' if self.currency else ''}."

    @property
    def span(self) -> int:
        return int(self.summary["days"])

    @property
    def cost_title(self) -> str:
        return "total cost"

    def meaning(self, name: str) -> str:
        if name == "learned" and not self.kept_epoch:
            fitted = (
                "the same"
                if self._untrained
                else "the same, with a forecaster fitted by likelihood"
            )
            return f"{fitted}; no epoch was kept"
        return _BILLED_MEANINGS.get(name, "")

    def header(self) -> list[str]:
        return [*super().header()[:4], "saving won", "unmet", "left short"]

    def row(self, name: str) -> list[str]:
        policy, cells = self.policies[name], super().row(name)
        won = "" if policy["saving_share"] is None else f"{policy['saving_share']:z.0%}"
        return [*cells[:4], won, cells[5], f"{policy['left_short']:,}"]

    def months(self) -> tuple[list[str], list[list[str]]]:
        """A header and rows: each month's bill under the policies that matter most."""
        names = dict.fromkeys(("uncontrolled", self.rival, "learned", "oracle"))
        rows = [
            [
                "" if place else month["month"],
                name,
                *(self.money(month["policies"][name][f"{part}_cost"]) for part in _PARTS),
                f"{month['policies'][name]['peak_kw']:,.1f}",
            ]
            for month in self.summary["months"]
            for place, name in enumerate(names)
        ]
        return ["month", "policy", *_PARTS, "peak kW"], rows

    def verdict(self) -> str:
        verdict = super().verdict()
        if self._untrained:
            verdict = "Training gained nothing on grid, so the two are one. " + verdict.replace(
                "best baseline", "best other baseline"
            )
        _, low, high = self.above_learned(self.rival)
        own, other = (self.policies[name] for name in ("learned", self.rival))
        worse = any(other[key] > own[key] + 1e-9 for key in ("left_short", "unmet_share"))
        if low > 0:
            return verdict
        if worse and not high < 0:
            return f"{verdict} Keep the learned one: {self.rival} serves the drivers worse."
        return f'{verdict} To run {self.rival}, set policy = "{self.rival}" in [control].'

    def for_the_owner(self) -> list[str]:
        """The bill before and after, the drivers served, and any drift."""
        before, after = (self.policies[name] for name in ("uncontrolled", "learned"))
        old, new = before["total_bill"], after["total_bill"]
        change = f" ({new / old - 1:+z.1%})".replace("-", "−") if old > 0 else ""
        sentences = [f"The bill goes from {self.money(old)} to {self.money(new)}{change}."]
        if visits := after["visits"]:
            sentences.append(
                f"{after['served_share']:.1%} of {visits:,} visits leave with their need, against "
                f"{before['served_share']:.1%} if everyone charges at once."
            )
        return [*sentences, *filter(None, [self.summary.get("drift")])]

    def drivers(self, *names: str) -> list[list[str]]:
        """Rows of how the lack is spread, with a column for each of these policies."""
        found = [self.policies[name] | self.policies[name]["spread"] for name in names]
        worst = "lack borne by {worst_drivers} of {drivers:,} drivers".format(**found[0])
        rows = {
            "visits left short": ("left_short", ","),
            "energy not delivered": ("unmet_share", "z.1%"),
            "short, of the largest quarter of needs": ("large_needs_short", ".1%"),
            "largest lack, kWh": ("largest_lack_kwh", ".1f"),
            "waited over two hours for anything": ("long_waits", ".1%"),
        } | ({worst: ("worst_drivers_lack", ".0%")} if found[0]["drivers"] else {})
        return [
            [text, *("" if each[key] is None else format(each[key], form) for each in found)]
            for text, (key, form) in rows.items()
        ]

    @property
    def _untrained(self) -> bool:
        return "grid" in self.policies and self.cost("grid") == self.cost("learned")

    @property
    def _baselines(self) -> list[str]:
        return [name for name in super()._baselines if name != "grid" or not self._untrained]

    def caveats(self) -> list[str]:
        visits = self.policies["learned"]["visits"]
        sentences = [
            "Saving won is the share of what hindsight saves on uncontrolled charging. Left short "
            f"counts those of the {visits:,} visits that lacked over half a kWh. Intervals "
            "resample the days, and take each period's peak as given. A part of a period pays its "
            "part of the demand charge.",
            f"Assumed known: {' '.join(self.summary['known'])}",
        ]
        if not self.summary["sharing"]:
            sentences.append("Power that a car leaves unused is lost until the next plan.")
        failed = [f"{n} {p['failed_days']}" for n, p in self.policies.items() if p["failed_days"]]
        if failed:
            sentences.append(f"Days on which a safe rule stood in for a plan: {', '.join(failed)}.")
        return sentences


class PromisedFindings(BilledFindings):
    """Under a promise, a cost is a bill at the learned policy's level of service."""

    @property
    def units(self) -> str:
        return f"Total bills{f', in {self.currency}' if self.currency else ''}."

    def cost(self, name: str) -> float:
        apart = 0.0 if name == "learned" else self.above_learned(name)[0]
        return float(self.policies["learned"]["total_bill"] + apart)

    def _difference(self, name: str) -> dict[str, Any]:
        return dict(self.summary["promise"]["at_equal_service"][name])

    def header(self) -> list[str]:
        return ["policy", "bill", "served", "unmet", *super().header()[2:4]]

    def row(self, name: str) -> list[str]:
        policy, cells = self.policies[name], super().row(name)
        bill = self.money(policy["total_bill"])
        return [name, bill, f"{policy['served_share']:.1%}", cells[5], *cells[2:4]]

    def verdict(self) -> str:
        return (
            super().verdict().replace("The learned policy", "At equal service, the learned policy")
        )

    def for_the_owner(self) -> list[str]:
        sentences, promised = super().for_the_owner(), self.summary["promise"]["full_share"]
        own, most = (self.policies[n]["served_share"] for n in ("learned", "uncontrolled"))
        said = "kept" if own >= promised else "missed" if most >= promised else "out of reach"
        sentences.insert(2, f"The promise of {percent(promised)} is {said} on these days.")
        return sentences

    def caveats(self) -> list[str]:
        first = (
            "Every policy is sized and corrected for the same promise. A visit is served if it "
            "lacks at most half a kWh. 'vs learned' compares the bills at equal service: what "
            "difference in service remains is priced as in training. Intervals resample the days, "
            "and take each period's peak as given."
        )
        return [first, *super().caveats()[1:]]


def findings_of(summary: dict[str, Any], currency: str | None) -> Findings:
    if summary.get("promise"):
        return PromisedFindings(summary, currency)
    return (BilledFindings if "months" in summary else Findings)(summary, currency)


def percent(share: float) -> str:
    return f"{100 * share:g}%"
