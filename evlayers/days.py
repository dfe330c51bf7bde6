"""A batch of days: what is expected of them, or what happened."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, fields, replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from evlayers.devices import require_all
from evlayers.errors import InputError

# B days, N vehicles, T steps; F is free.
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
}
_REQUIRED = ("price", "presence", "energy")
_LIMITS = ("max_power", "site_limit")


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

    def __post_init__(self) -> None:
        self._check_types()
        self._check_shapes()
        self._unify_dtypes()
        self._check_values()

    def __len__(self) -> int:
        return self.price.shape[0]

    def __getitem__(self, index: int | slice | Sequence[int] | Tensor) -> "Days":
        """Select days. An integer gives a batch of one."""
        rows = [index] if isinstance(index, int) else index
        return self._map(lambda tensor: tensor[rows] if tensor.ndim else tensor)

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
        like = self.price[:0].to(*args, **kwargs)
        return self._map(
            lambda tensor: tensor.to(like if tensor.is_floating_point() else like.device)
        )

    def replace(self, **changes: Any) -> "Days":
        """A checked copy with some fields changed."""
        return replace(self, **changes)

    def charger_limits(self) -> Tensor:
        """(B, N) kW, infinite where there is no limit."""
        return _filled(self.max_power, self.energy, math.inf)

    def site_limits(self) -> Tensor:
        """(B, T) kW, infinite where there is no limit."""
        return _filled(self.site_limit, self.price, math.inf)

    def base_loads(self) -> Tensor:
        """(B, T) kW, zero where none was given."""
        return _filled(self.base_load, self.price, 0.0)

    def _tensors(self) -> dict[str, Tensor]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: values[name] for name in _AXES if isinstance(values[name], Tensor)}

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Days":
        # Selecting and moving keep days valid, so the checks and their synchronisation are skipped.
        result = copy(self)
        for name, tensor in self._tensors().items():
            object.__setattr__(result, name, change(tensor))
        return result

    def _check_types(self) -> None:
        for name in _AXES:
            value = getattr(self, name)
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
            if name in _LIMITS and tensor.ndim == 0:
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

    def _unify_dtypes(self) -> None:
        tensors = self._tensors()
        dtypes = {tensors[name].dtype for name in tensors if not name.endswith("features")}
        if torch.float64 in dtypes:
            dtype = torch.float64
        else:
            dtype = torch.float32 if torch.float32 in dtypes else torch.get_default_dtype()
        for name, tensor in tensors.items():
            object.__setattr__(self, name, tensor.to(torch.bool if name == "arrived" else dtype))

    def _check_values(self) -> None:
        checks = []
        for name, x in self._tensors().items():
            if name == "presence":
                checks.append((name, x, (x >= 0) & (x <= 1), "give shares from 0 to 1"))
            elif name == "energy":
                rule = "give a finite, non-negative number of kWh"
                checks.append((name, x, (x >= 0) & x.isfinite(), rule))
            elif name in _LIMITS:
                checks.append((name, x, x >= 0, "give 0 kW or more, or infinity for no limit"))
            elif name != "arrived":
                checks.append((name, x, x.isfinite(), "give finite numbers"))
        require_all(checks)


def _filled(value: Tensor | float | None, like: Tensor, absent: float) -> Tensor:
    if isinstance(value, Tensor):
        return value.expand_as(like)
    return torch.full_like(like, absent if value is None else value)
