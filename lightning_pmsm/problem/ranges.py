"""Ranges: parameters that are left open, each with the distribution of its values."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from lightning_pmsm.errors import InputError, shorten, unknown
from lightning_pmsm.geometry.axes import Axis, Role
from lightning_pmsm.problem.source import resolvable
from lightning_pmsm.symbolic.parser import Parser

MAX_RANGES = 20
DISTRIBUTIONS = ("uniform", "loguniform", "normal", "lognormal")
_REACH = 4.0
"""A normal distribution is cut off so many deviations from its mean."""
_SURE_SIGN, _SHORT_OF_ZERO = 3.0, 0.9
"""One whose mean is so many deviations from zero keeps its sign: it is cut off at this share of the way to zero."""


@dataclass(frozen=True)
class Range:
    """A parameter that takes any value from `lower` to `upper`. One value of each range is a setting."""

    name: str
    lower: float
    upper: float
    distribution: str = "uniform"
    reach: float = 0.0
    """For a normal distribution, the number of deviations from the middle to each end."""

    written: Any = field(default=None, compare=False)
    """Its entry in the problem."""

    @property
    def logarithmic(self) -> bool:
        """Whether the distribution is that of the logarithm."""
        return self.distribution.startswith("log")

    @property
    def axis(self) -> Axis:
        """The axis of a box that stands for it."""
        return Axis(self.name, self.lower, self.upper, role=Role.RANGE, logarithmic=self.logarithmic)

    @property
    def median(self) -> float:
        """The value that half of the distribution lies below."""
        return math.sqrt(self.lower * self.upper) if self.logarithmic else (self.lower + self.upper) / 2

    def quantiles(self, shares: Tensor) -> Tensor:
        """Return the values that these shares of the distribution lie below."""
        if self.reach:
            tail = math.erfc(self.reach / math.sqrt(2)) / 2
            shares = 0.5 + torch.special.ndtri(tail + (1 - 2 * tail) * shares) / (2 * self.reach)
        if self.logarithmic:
            return self.lower * (self.upper / self.lower) ** shares
        return self.lower + (self.upper - self.lower) * shares

    def describe(self) -> str:
        """Put the interval and the distribution into words."""
        cut = f", cut off at {self.reach:.2g} deviations" if self.reach else ""
        return f"{self.name} in [{self.lower:g}, {self.upper:g}], {self.distribution}{cut}"


def read_range(name: str, value: Any, parser: Parser) -> Range:
    """Read a pair of ends, or a distribution such as {normal: [mean, deviation]}."""
    return replace(_read(name, value, parser), written=value)


def _read(name: str, value: Any, parser: Parser) -> Range:
    distribution = "uniform"
    if isinstance(value, Mapping) and len(value) == 1:
        ((distribution, value),) = value.items()
        if distribution not in DISTRIBUTIONS:
            raise unknown("distribution", distribution, DISTRIBUTIONS)
    if not isinstance(value, list) or len(value) != 2:
        raise InputError(
            f"expected two ends, as in [0.5, 2], or a distribution, as in {{normal: [mean, deviation]}}; got "
            f"{shorten(value)}. A single value goes under parameters"
        )
    first, second = (parser.constant(number) for number in value)
    if distribution.startswith("log") and first <= 0:
        raise InputError(f"a {distribution} range is positive; give the numbers of {name} itself, not of its logarithm")
    if distribution.endswith("normal"):
        return _normal(name, distribution, first, second)
    if first > second:
        raise InputError(f"the range is reversed; write [{value[1]}, {value[0]}]")
    if not resolvable(first, second):
        raise InputError(
            f"the range is empty or cannot be resolved; widen it, or put {name}: {first:g} under parameters"
        )
    return Range(name, first, second, distribution)


def _normal(name: str, distribution: str, mean: float, deviation: float) -> Range:
    if deviation <= 0 or not resolvable(mean - deviation, mean + deviation):
        raise InputError(f"give the mean and then a positive deviation, or put {name}: {mean:g} under parameters")
    if distribution == "lognormal":
        factor = 1 + (deviation / mean) ** 2
        median, spread = mean / math.sqrt(factor), math.exp(_REACH * math.sqrt(math.log(factor)))
        return Range(name, median / spread, median * spread, distribution, _REACH)
    distance = abs(mean) / deviation
    reach = min(_REACH, _SHORT_OF_ZERO * distance) if distance >= _SURE_SIGN else _REACH
    return Range(name, mean - reach * deviation, mean + reach * deviation, distribution, reach)
