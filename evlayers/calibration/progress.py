"""How long jobs say how far they are."""

from typing import Protocol


class Progress(Protocol):
    def __call__(self, stage: str, done: int, total: int, detail: str = "") -> None: ...


def quiet(stage: str, done: int, total: int, detail: str = "") -> None:
    """Progress that goes nowhere."""
