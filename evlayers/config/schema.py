"""What all tables of a config share, and the wording of their errors."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Annotated, Any, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

# Strict, so that `true` and "15" are refused where a number belongs.
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Share = Annotated[Number, Field(gt=0, lt=1)]
Whole = Annotated[int, Field(strict=True, ge=0)]
Count = Annotated[int, Field(strict=True, ge=1)]


class Table(BaseModel):
    """A table of the config. It is immutable and refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True)


def explain(error: ValidationError, root: type[BaseModel]) -> str:
    """Each fault as a clause that names its key and says what to change."""
    faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    clauses: dict[str, str] = {}
    for fault in faults:
        key, table = _locate(fault["loc"], root)
        clauses.setdefault(key, _clause(fault, key, table, root))
    return "; ".join(clauses.values())


def _clause(
    fault: Mapping[str, Any], key: str, table: type[BaseModel], root: type[BaseModel]
) -> str:
    kind, message = fault["type"], fault["msg"].removeprefix("Value error, ")
    if kind == "extra_forbidden":
        return f"unknown key {key}: {_suggestion(str(fault['loc'][-1]), table, root)}"
    if kind == "missing":
        return f"{key} is missing"
    if kind == "union_tag_invalid":
        return f"{key}.set is {fault['ctx']['tag']!r}: give one of {fault['ctx']['expected_tags']}"
    if kind in ("model_type", "model_attributes_type"):
        return f"{key} must be a table: write it as [{key}]"
    if kind == "value_error":
        return f"{key}: {message}" if key else message
    message = message.replace("Input should", "it should").replace("tuple", "list")
    return f"{key} is {fault['input']!r}: {message[0].lower()}{message[1:]}"


def _suggestion(name: str, table: type[BaseModel], root: type[BaseModel]) -> str:
    close = get_close_matches(name.lower(), table.model_fields, 1)
    homes = _homes(name, root)
    if homes and name.lower() not in close:
        sets = "set" in table.model_fields and homes[0].startswith("model.")
        hint = "another set takes it" if sets else f"it belongs in [{'] or ['.join(homes)}]"
        return f"{hint}; this table takes {', '.join(table.model_fields)}"
    return f"did you mean {close[0]}?" if close else f"give one of {', '.join(table.model_fields)}"


def _homes(name: str, table: type[BaseModel], path: str = "") -> list[str]:
    """The tables that have a key of this name."""
    homes = [path] if path and name in table.model_fields else []
    for key, field in table.model_fields.items():
        for child in _tables_in(field.annotation):
            homes += _homes(name, child, f"{path}.{key}".lstrip("."))
    return list(dict.fromkeys(homes))


def _locate(location: tuple[int | str, ...], table: type[BaseModel]) -> tuple[str, type[BaseModel]]:
    """The dotted key and its table, without the names that pydantic gives to a union's members."""
    key, choices = "", [table]
    for part in location:
        if isinstance(part, int):
            key += f"[{part}]"
        elif len(choices) > 1:
            choices = [c for c in choices if part in get_args(c.model_fields["set"].annotation)]
        elif choices:
            key, table = f"{key}.{part}".lstrip("."), choices[0]
            field = table.model_fields.get(part)
            choices = _tables_in(field.annotation) if field else []
    return key, table


def _tables_in(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [table for part in get_args(annotation) for table in _tables_in(part)]
