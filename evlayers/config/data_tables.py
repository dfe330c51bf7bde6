"""The tables of a config that name data files, and say how to read them."""

from pathlib import Path
from typing import Any

from pydantic import BaseModel, field_validator

from evlayers.data.readers import PriceOptions, SessionOptions


class Files(BaseModel):
    path: tuple[Path, ...] = ()

    @property
    def paths(self) -> list[Path]:
        return list(self.path)

    @field_validator("path", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        return [value] if isinstance(value, str | Path) else value


class SessionsTable(Files, SessionOptions):
    pass


class PricesTable(Files, PriceOptions):
    pass
