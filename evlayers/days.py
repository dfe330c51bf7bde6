"""A batch of days: what is expected of them, or what happened."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from evlayers.circuits import Circuits
from evlayers.derivatives import transformed
from evlayers.devices import has_values, require_all
from evlayers.errors import InputError
from evlayers.trees import changed

Rows = int | slice | Sequence[int] | Tensor

# B days, N vehicles, T steps, M circuits; F is free.
_AXES = {
    "price": "BT",
    "presence": "BNT",
    "energy": "BN",
    "max_power": "BN",
    "site_limit": "BT",
    "base_load": "BT",
    "day_features": "BF",
    "vehicle_features": "BNF",
    "arrived": "BN",
    "peak_so_far": "B",
    "circuits.weights": "BMN",
    "circuits.limit": "BMT",
    "circuits.angles": "BMN",
}
_REQUIRED = ("price", "presence", "energy", "circuits.weights", "circuits.limit")
_LIMITS = ("max_power", "site_limit")

_MOST = torch.finfo(torch.float64).max
_FINITE = -_MOST, _MOST, "give finite numbers"
_KW = 0, math.inf, "give 0 kW or more, or infinity for no limit"
_RANGES = {
    "presence": (0, 1, "give shares from 0 to 1"),
    "energy": (0, _MOST, "give a finite, non-negative number of kWh"),
    "max_power": _KW,
    "site_limit": _KW,
    "circuits.limit": (0, math.inf, "give 0 or more, or infinity for no limit"),
}
_IN_PHASE = {"circuits.weights": (0, _MOST, "give finite weights, 0 or more, or give angles")}


@dataclass(frozen=True, eq=False)
class Days:
    """`B` days of `T` steps with up to `N` vehicles. Smaller days are padded with zeros.

    Attributes:
        price: (B, T) money per kWh; may be zero or negative.
        presence: (B, N, T) share of each step for which a vehicle is plugged in, in [0, 1].
        energy: (B, N) kWh needed.
        max_power: kW of each charger: None, a number or (B, N). Infinity means no limit.
        site_limit: kW of the site: None, a number or (B, T). Infinity means no limit.
        base_load: (B, T) kW of inflexible load; negative where the site generates.
        step_hours: length of a step.
        day_features: (B, F) input of the networks that compute a day's parameters.
        vehicle_features: (B, N, G) input of the networks that compute a vehicle's parameters.
        first_step: when re-planning, the first step that can still be decided.
        arrived: (B, N) bool; when re-planning, the vehicles whose arrival is no longer in doubt.
        peak_so_far: (B,) kW; the demand charge is already due on this much.
        circuits: limits on feeders, panels and the lines of a three-phase supply.
    """

    price: Tensor
    presence: Tensor
    energy: Tensor
    max_power: Tensor | float | None = None
    site_limit: Tensor | float | None = None
    base_load: Tensor | None = None
    step_hours: float = 1.0
    _: KW_ONLY
    day_features: Tensor | None = None
    vehicle_features: Tensor | None = None
    first_step: int = 0
    arrived: Tensor | None = None
    peak_so_far: Tensor | None = None
    circuits: Circuits | None = None

    def __post_init__(self) -> None:
        self._check_types()
        self._check_shapes()
        self._unify_dtypes()
        self._check_values()

    @classmethod
    def unchecked(cls, **values: Any) -> "Days":
        """Days from fields that are known to be valid, of one dtype and in their full shapes."""
        days = object.__new__(cls)
        vars(days).update(values)
        return days

    @classmethod
    def cat(cls, batches: Sequence["Days"]) -> "Days":
        """Join batches, padding those with fewer vehicles or circuits."""
        if not batches:
            raise InputError("there are no days to join; give at least one batch")
        for name in ("steps", "step_hours", "first_step"):
            if len({getattr(days, name) for days in batches}) > 1:
                raise InputError(f"the batches differ in {name}; join only days that agree in it")
        values = [days._values() for days in batches]
        return batches[0].replace(**_nested({n: _joined(n, batches, values) for n in _AXES}))

    def __len__(self) -> int:
        return self.price.shape[0]

    def __getitem__(self, index: Rows) -> "Days":
        """Select days. An integer gives a batch of one."""
        rows = as_rows(index)
        return changed(self, lambda tensor: tensor[rows] if tensor.ndim else tensor)

    def select(
        self, *, vehicles: slice | Tensor | None = None, steps: slice | None = None
    ) -> "Days":
        """Some vehicles, by a slice or an index (n,) or (B, n), and a stretch of steps."""
        start, stop, stride = (steps or slice(None)).indices(self.steps)
        if stride != 1 or stop <= start:
            raise InputError(f"steps is {steps}; give one or more steps in a row")

        def cut(name: str, x: Tensor) -> Tensor:
            if x.ndim and steps is not None and "T" in _AXES[name]:
                x = x[..., steps]
            if not x.ndim or vehicles is None or (axis := _AXES[name].find("N")) < 0:
                return x
            if isinstance(vehicles, slice) or vehicles.ndim == 1:
                return x[(slice(None),) * axis + (vehicles,)]
            shape = [-1 if n == axis else size for n, size in enumerate(x.shape)]
            index = vehicles.reshape(*vehicles.shape, *[1] * (x.ndim - 2)).movedim(1, axis)
            return x.gather(axis, index.expand(shape))

        values = _nested({name: cut(name, x) for name, x in self._tensors().items()})
        first_step = min(max(self.first_step, start), stop) - start
        return self.replace_unchecked(**values, first_step=first_step)

    @property
    def vehicles(self) -> int:
        """`N`, padding included."""
        return self.presence.shape[1]

    @property
    def steps(self) -> int:
        """`T`."""
        return self.price.shape[1]

    @property
    def device(self) -> torch.device:
        return self.price.device

    @property
    def dtype(self) -> torch.dtype:
        return self.price.dtype

    def to(self, *args: Any, **kwargs: Any) -> "Days":
        """Move to a device or a floating dtype, with the arguments of `Tensor.to`."""
        if len(args) == 1 and args[0] is self.dtype:
            return self
        like = self.price[:0].to(*args, **kwargs)
        if like.dtype == self.dtype and like.device == self.device:
            return self
        return changed(self, mover(like))

    def pin_memory(self) -> "Days":
        """The same days in page-locked memory, as a `DataLoader` asks for."""
        return changed(self, lambda tensor: tensor.contiguous().pin_memory())

    def replace(self, **changes: Any) -> "Days":
        """A checked copy with some fields changed."""
        return replace(self, **changes)

    def replace_unchecked(self, **changes: Any) -> "Days":
        """A copy with some fields changed to values as `unchecked` takes them."""
        return self.unchecked(**vars(self) | changes)

    def charger_limits(self) -> Tensor:
        """(B, N) kW, infinite where there is no limit."""
        return _filled(self.max_power, self.energy, math.inf)

    def site_limits(self) -> Tensor:
        """(B, T) kW, infinite where there is no limit."""
        return _filled(self.site_limit, self.price, math.inf)

    def base_loads(self) -> Tensor:
        """(B, T) kW, zero where none was given."""
        return _filled(self.base_load, self.price, 0.0)

    def _values(self) -> dict[str, Any]:
        values = {name: value for name, value in vars(self).items() if name in _AXES}
        if self.circuits is not None:
            values |= {f"circuits.{name}": value for name, value in vars(self.circuits).items()}
        return values

    def _tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in self._values().items() if isinstance(value, Tensor)}

    def _check_types(self) -> None:
        if not isinstance(self.circuits, Circuits | None):
            raise InputError(f"circuits is {type(self.circuits).__name__}; give evlayers.Circuits")
        for name, value in self._values().items():
            if name in _LIMITS and isinstance(value, Real):
                if not float(value) >= 0:
                    raise InputError(f"{name} is {value}; give 0 kW or more, or None for no limit")
            elif isinstance(value, Tensor):
                if value.device != self.price.device:
                    raise InputError(
                        f"{name} is on device {value.device} but price is on "
                        f"{self.price.device}; move all tensors to one device"
                    )
                if value.is_complex():
                    raise InputError(f"{name} is complex; give real numbers")
            elif value is not None or name in _REQUIRED:
                raise InputError(
                    f"{name} must be a torch.Tensor, not {type(value).__name__}; "
                    "convert it with torch.as_tensor"
                )
        if not (isinstance(self.step_hours, Real) and 0 < float(self.step_hours) < math.inf):
            raise InputError(f"step_hours is {self.step_hours!r}; give a positive number of hours")

    def _check_shapes(self) -> None:
        sizes: dict[str, int] = {}
        for name, tensor in self._tensors().items():
            if "M" in _AXES[name] or (name in _LIMITS and tensor.ndim == 0):
                continue
            axes = _AXES[name]
            found = dict(zip(axes, tensor.shape, strict=False))
            if tensor.ndim != len(axes) or any(sizes.get(a, n) != n for a, n in found.items()):
                wanted = ", ".join(f"{a}={sizes[a]}" if a in sizes else a for a in axes)
                raise InputError(
                    f"{name} has shape {tuple(tensor.shape)}; it must be ({wanted}) "
                    "for B days, N vehicles and T steps"
                )
            sizes |= {axis: size for axis, size in found.items() if axis != "F"}
        if self.steps == 0:
            raise InputError("price has no steps; a day needs at least one")
        if not (isinstance(self.first_step, int) and 0 <= self.first_step <= self.steps):
            raise InputError(f"first_step is {self.first_step!r}; give a step in 0..{self.steps}")
        if self.circuits is not None:
            full = self.circuits.expanded(*self.presence.shape)
            vars(self)["circuits"] = full if full.weights.shape[1] else None

    def _unify_dtypes(self) -> None:
        tensors = self._tensors()
        dtypes = {tensors[name].dtype for name in tensors if not name.endswith("features")}
        if torch.float64 in dtypes:
            dtype = torch.float64
        else:
            dtype = torch.float32 if torch.float32 in dtypes else torch.get_default_dtype()
        if any(tensor.dtype != dtype for name, tensor in tensors.items() if name != "arrived"):
            vars(self).update(vars(changed(self, lambda tensor: tensor.to(dtype))))
        if self.arrived is not None:
            vars(self)["arrived"] = self.arrived.bool()

    def _check_values(self) -> None:
        tensors = {
            n: x.detach() for n, x in self._tensors().items() if n != "arrived" and x.numel()
        }
        if not tensors or not has_values(self.price):
            return
        transformed()  # refuses vmap, under which no value can be read
        in_phase = self.circuits is not None and self.circuits.angles is None
        ranges = _RANGES | _IN_PHASE if in_phase else _RANGES
        # The extremes settle it in one operator a tensor and one read; NaN fails both comparisons.
        ends = torch.stack([end for x in tensors.values() for end in x.aminmax()]).tolist()
        for (name, x), least, most in zip(tensors.items(), ends[::2], ends[1::2], strict=True):
            low, high, rule = ranges.get(name, _FINITE)
            if not (low <= least and most <= high):
                require_all([(name, x, (x.double() >= low) & (x.double() <= high), rule)])


default_collate_fn_map[Days] = lambda batch, **_: Days.cat(batch)


def as_rows(index: Rows) -> Any:
    """An index that keeps the axis of days, even if it names one day."""
    if isinstance(index, Tensor) and index.ndim == 0:
        return index[None]
    return [int(index)] if isinstance(index, Integral) else index


def mover(like: Tensor) -> Callable[[Tensor], Tensor]:
    """Takes a tensor to the device of `like` and, if it is of floating type, to its dtype."""
    return lambda tensor: tensor.to(like if tensor.is_floating_point() else like.device)


def _nested(values: dict[str, Any]) -> dict[str, Any]:
    """Fields of `Days`, from values named as in `_AXES`."""
    wiring = [values.pop(f"circuits.{name}", None) for name in ("weights", "limit", "angles")]
    return values | {"circuits": None if wiring[0] is None else Circuits(*wiring)}


def _joined(name: str, batches: Sequence[Days], values: Sequence[dict[str, Any]]) -> Any:
    """One field of several batches. Where a batch lacks it, it gets the value that that means."""
    given, axes = [each.get(name) for each in values], _AXES[name]
    if not any(isinstance(x, Tensor) for x in given) and len(set(given)) == 1:
        return given[0]
    if any(x is None for x in given) and ("F" in axes or name == "peak_so_far"):
        raise InputError(f"only some of the batches have {name}; give it to all or to none")
    most = {
        "N": max(days.vehicles for days in batches),
        "M": max(days.circuits.limit.shape[1] if days.circuits else 0 for days in batches),
        "T": batches[0].steps,
        "F": next((x.shape[-1] for x in given if "F" in axes), 0),
    }
    absent = math.inf if name in (*_LIMITS, "circuits.limit") else 0.0
    parts = []
    for days, x in zip(batches, given, strict=True):
        if "F" in axes and x.shape[-1] != most["F"]:
            raise InputError(f"the batches differ in the number of {name}; give all the same")
        part = days.price.new_full([len(days), *(most[axis] for axis in axes[1:])], absent)
        if x is not None:
            part[tuple(map(slice, getattr(x, "shape", ())))] = x
        parts.append(part)
    return torch.cat(parts)


def _filled(value: Tensor | float | None, like: Tensor, absent: float) -> Tensor:
    if isinstance(value, Tensor):
        return value.expand_as(like)
    return torch.full_like(like, absent if value is None else value)
