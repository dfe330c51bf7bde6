"""`evlayers train`."""

import argparse
import tempfile
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from evlayers.cli import console, inputs
from evlayers.errors import InputError
from evlayers.files import writing

if TYPE_CHECKING:
    from evlayers.calibration.saved.run import Run
    from evlayers.calibration.saved.storage import State


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s CONFIG --out RUN [options]"
    parser.add_argument(
        "config", type=Path, metavar="CONFIG", help="a TOML file, such as 'init' writes"
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="RUN", help="the folder to save the run in"
    )
    again = parser.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="continue an interrupted training")
    again.add_argument("--overwrite", action="store_true", help="replace the run in that folder")
    inputs.add_data(parser, default="the config's")


def run(args: argparse.Namespace) -> int:
    from evlayers.config.file import load_config

    config = inputs.with_flags(args, load_config(args.config))

    from evlayers.calibration import distributed
    from evlayers.calibration.saved import storage
    from evlayers.calibration.training import train

    # Every process looks at the folder before they meet, and so before the first writes to it.
    resume = _starting_point(args)
    if console.leads():
        _require_writable(args.out)
    with distributed.process_group(args.device) as device:
        sessions, prices = inputs.read_data(args, config)
        try:
            with console.progress() as progress:
                trained = train(
                    config,
                    sessions,
                    prices,
                    device=device,
                    progress=progress,
                    checkpoint=partial(storage.save_checkpoint, args.out),
                    resume=resume,
                )
        except KeyboardInterrupt as interruption:
            if storage.holds_checkpoint(args.out):
                interruption.add_note("repeat the command with --resume to go on from here")
            raise
        if distributed.is_leader():
            storage.save_run(trained, args.out, overwrite=args.overwrite or resume is not None)
    print_training(trained)
    then = f" Next: {inputs.command('evaluate', args.out)}" if trained.split.test_days else ""
    console.say(f"\nSaved in {args.out}.{then}")
    return 0


def print_training(trained: "Run") -> None:
    split, curve = trained.split, trained.curve
    best = next(epoch for epoch in curve if epoch.epoch == trained.best_epoch)
    kept = f"{best.validation_loss:,.2f} after epoch {best.epoch} of {curve[-1].epoch}"
    console.print_table(
        None,
        [
            ("training days", f"{split.training_days:,}"),
            ("validation days", f"{split.validation_days:,}, from {split.validation_from}"),
            ("test days", f"{split.test_days:,}, from {split.test_from}"),
            (
                "validation loss",
                f"{curve[0].validation_loss:,.2f} at the start, "
                + (kept if best.epoch else "which training did not better"),
            ),
        ],
        left=2,
    )


def _starting_point(args: argparse.Namespace) -> "State | None":
    """The checkpoint to continue from, once it is clear that nothing is lost unasked."""
    from evlayers.calibration.saved import storage

    unfinished = storage.holds_checkpoint(args.out)
    if args.resume and unfinished:
        return storage.load_checkpoint(args.out)
    if args.overwrite:
        return None
    if unfinished:
        raise InputError(
            f"{args.out} holds an unfinished training; continue it with --resume, "
            "or start again with --overwrite"
        )
    if storage.holds_run(args.out):
        raise InputError(
            f"{args.out} already holds a finished run; choose another --out, "
            "or replace it with --overwrite"
        )
    if args.resume:
        console.note(f"{args.out} holds no checkpoint, so training starts from the beginning")
    return None


def _require_writable(folder: Path) -> None:
    """Find out now, not after an hour of training. Nothing is left behind."""
    with writing(folder):
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not nearest.is_dir():
            raise InputError(f"cannot write {folder}: {nearest} is a file; give a folder")
        tempfile.TemporaryFile(dir=nearest).close()
