"""Makes the saved run that every release must load: `python -m tests.product.version_1`.

Once released, the folder is never made again. A new format version gets a folder of its own.
"""

import tomllib
from pathlib import Path

from evlayers.calibration.config import Config
from evlayers.calibration.storage import FORMAT_VERSION, save_run
from evlayers.calibration.training import train
from evlayers.cli import main
from evlayers.data.generator import generate
from tests.product.sites import CONFIG, TOMORROW

FOLDER = Path(__file__).with_name("version_1_run")


def plan(out):
    files = ["--sessions", FOLDER / "tomorrow.csv", "--prices", FOLDER / "prices.csv"]
    return main([str(word) for word in ("schedule", FOLDER, *files, "--out", out)])


def make():
    assert FORMAT_VERSION == 1
    site = generate(days=36, vehicles=6, seed=1)
    last = site.sessions["arrival"].dt.strftime("%F") == TOMORROW
    tomorrow = site.sessions[last].drop(columns=["arrival", "departure", "energy_kwh"])
    site.sessions.drop(index=tomorrow.index, inplace=True)
    # The data goes in from memory, so that the run names no file.
    tables = {k: v for k, v in tomllib.loads(CONFIG).items() if k not in ("sessions", "prices")}
    tables["training"]["epochs"] = 12
    run = train(Config.model_validate(tables), *site.read())
    assert run.best_epoch > 0, "untrained weights would load right by accident"
    save_run(run, FOLDER, overwrite=True)
    tomorrow.assign(date=TOMORROW).to_csv(FOLDER / "tomorrow.csv", index=False)
    site.prices[site.prices["start"] >= TOMORROW].to_csv(FOLDER / "prices.csv", index=False)
    assert plan(FOLDER / "plans.json") == 0


if __name__ == "__main__":
    make()
