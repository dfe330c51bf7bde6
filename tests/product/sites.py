"""A small generated site, as files."""

from evlayers.data.generator import generate

TOMORROW = "2024-02-05"
LIMIT_KW = 16
CONFIG = f"""
[site]
timezone = "America/Los_Angeles"
charger_kw = 6.6
limit_kw = {LIMIT_KW}
step_minutes = 60

[costs]
shortfall_price = 0.3
demand_charge = 0.5

[sessions]
path = "sessions.csv"

[prices]
path = "prices.csv"

[training]
epochs = 3
"""


def write_site(folder, extra=""):
    site = generate(days=36, vehicles=6, seed=1)
    site.write(folder)
    last = site.sessions["arrival"].dt.strftime("%F") == TOMORROW
    site.sessions[~last].to_csv(folder / "sessions.csv", index=False)
    tomorrow = site.sessions[last].drop(columns=["arrival", "departure", "energy_kwh"])
    tomorrow.assign(date=TOMORROW).to_csv(folder / "tomorrow.csv", index=False)
    (folder / "config.toml").write_text(CONFIG + extra)
    return folder
