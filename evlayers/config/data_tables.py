"""The tables of a config that name data files, and say how to read them.

Options belong to the files that they were given for. A file that replaces those takes their options
over only if it is another export of the same layout.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import field_validator

from evlayers.config.schema import NonNegative
from evlayers.data.readers import EmissionsOptions, LoadOptions, PriceOptions, SessionOptions
from evlayers.data.readers.options import Handover, Options, overlaid
from evlayers.data.readers.session_columns import has_outcomes
from evlayers.data.readers.sources import load_tables
from evlayers.data.readers.table import Table
from evlayers.errors import InputError

# These name things, and so do nothing in a file that has no such thing.
_HARMLESS = ("select", "columns")


@dataclass(frozen=True)
class Earlier:
    """Files with the options that were given for them, and their layouts if those were kept."""

    paths: tuple[Path, ...]
    options: dict[str, Any]
    layouts: tuple[str, ...] = ()


class Files(Options):
    """Paths and their options. `earlier` is written by `with_paths`, not by users."""

    in_config: ClassVar[bool] = True

    path: tuple[Path, ...] = ()
    earlier: tuple[Earlier, ...] = ()

    @property
    def paths(self) -> list[Path]:
        return list(self.path)

    @field_validator("path", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        return [value] if isinstance(value, str | Path) else value

    def with_paths(self, paths: Sequence[str | os.PathLike[str]]) -> Self:
        """A copy that reads other files. Options that were given for no file are meant for them."""
        path = tuple(Path(os.path.abspath(name)) for name in paths)
        if not self.path or path == self.path:
            return self.model_copy(update={"path": path})
        kept = self.model_dump(exclude=set(self.option_names()))
        return self.model_validate(kept | {"path": path, "earlier": self._settled()})

    def with_layouts(self) -> Self:
        """A copy that will still know the layouts of its files once they are gone."""
        settled = [
            replace(one, layouts=tuple(sorted(set(self._layouts(one))))) for one in self._settled()
        ]
        return self.model_copy(update={"earlier": tuple(settled)})

    def handover(self, file: str) -> Handover:
        if not self.earlier:
            return Handover()
        path = Path(os.path.abspath(file))
        if same := [one for one in self.earlier if path in one.paths]:
            return Handover(taken=same[0].options)
        # Of two files with one layout, the one of the same name is the better guide.
        ranked = sorted(self.earlier, key=lambda one: path.name not in {p.name for p in one.paths})
        alike, unknown = [], []
        for one in ranked:
            if (table := self._table(path, one.options)) is None:
                continue
            layouts = self._layouts(one)
            if (first := next(layouts, None)) is None:
                unknown += [one] * self._could_be_alike(table)
            elif table.layout == first or table.layout in layouts:
                alike.append(one)
        one, *others = alike or unknown or ranked
        origin, renamed = one.paths[0].name, path.name not in {p.name for p in one.paths}
        if not (alike or unknown) or (others and renamed):
            taken = {name: one.options[name] for name in _HARMLESS if name in one.options}
            return Handover(origin, taken, overlaid(*(each.options for each in ranked[::-1])))
        asked = overlaid(self.shared, self.own(file))
        if not (names := [name for name in one.options if name not in asked]):
            return Handover(origin, one.options)
        text = f"read with the options of {origin} ({', '.join(names)}), "
        if alike or not renamed:
            text += "whose layout it has" if alike else "whose name it has"
            return Handover(origin, one.options, notes=(text,))
        text += "which is gone and cannot be compared; give this file's own if they differ"
        return Handover(origin, one.options, warnings=(text,))

    def _settled(self) -> tuple[Earlier, ...]:
        """The present files by their options, and then the earlier ones."""
        groups: dict[str, Earlier] = {}
        for path in self.path:
            options = self.for_file(str(path), self.handover(str(path)).taken).shared
            known = tuple(s for one in self.earlier if path in one.paths for s in one.layouts)
            group = groups.get(repr(options), Earlier((), options))
            layouts = tuple(dict.fromkeys(group.layouts + known))
            groups[repr(options)] = Earlier((*group.paths, path), options, layouts)
        kept = [one for one in self.earlier if not set(one.paths) <= set(self.path)]
        return (
            (*groups.values(), *kept)
            if any(one.options for one in (*groups.values(), *kept))
            else ()
        )

    def _layouts(self, one: Earlier) -> Iterator[str]:
        yield from one.layouts
        if not one.layouts:
            tables = (self._table(path, one.options) for path in one.paths)
            yield from (table.layout for table in tables if table is not None)

    def _table(self, path: Path, options: dict[str, Any]) -> Table | None:
        with suppress(InputError):
            return load_tables(path, self.for_file(str(path), options))[0]
        return None

    def _could_be_alike(self, table: Table) -> bool:
        return True


class SessionsTable(SessionOptions, Files):
    def _could_be_alike(self, table: Table) -> bool:
        """A list of visits to come is no export of a log."""
        with suppress(InputError):
            return has_outcomes(table)
        return True


class PricesTable(PriceOptions, Files):
    pass


class BuildingTable(LoadOptions, Files):
    pass


class EmissionsTable(EmissionsOptions, Files):
    price_per_kg: NonNegative | None = None  # `Config` requires it; a file's options have none
