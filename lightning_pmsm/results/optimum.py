"""The best setting of the ranges under constraints, and how well the solution's error lets it be known."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from lightning_pmsm.errors import InputError, located, shorten
from lightning_pmsm.estimation.wording import in_words
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.random import sobol
from lightning_pmsm.outputs.errors import Measurer
from lightning_pmsm.outputs.evaluation import PROBED_FROM
from lightning_pmsm.outputs.places import Places
from lightning_pmsm.outputs.search import Point, Search
from lightning_pmsm.symbolic.tokens import normalised
from lightning_pmsm.tables.arrays import Array

_EVALUATIONS, _SCANNED = 8e6, (64, 8192)
"""The scan evaluates the fields about as often as a study does, at a number of settings within these bounds."""
_STARTS = (4, 12)
"""Descents start from so many basins: the fewer, the dearer the outputs are."""
_MOST_CONSTRAINTS = 64
_TOUCHING = 1e-3
"""A constraint is active within this share of how much it varies among the scan's nearest settings."""
_ROUNDING = 1e-7
"""Differences below this share of that variation are lost in the search."""
_FLAT, _APART = 0.25, 0.05
"""An optimum is flat along this share of a range, and another one is a rival from this distance on."""


@dataclass(frozen=True)
class Constraint:
    """A comparison of two formulas, whose `sign` is <, > or =."""

    left: str
    sign: str
    right: str

    def __str__(self) -> str:
        return f"{self.left} {self.sign} {self.right}"

    @property
    def excess(self) -> str:
        """The formula g, for which it says g ≤ 0 or g = 0."""
        return f"({self.right}) - ({self.left})" if self.sign[0] == ">" else f"({self.left}) - ({self.right})"


def constraints_in(texts: str | Sequence[str]) -> list[Constraint]:
    """Read comparisons. A chain such as 1 < mass < 2 gives one for each sign, and so do those that `and` joins."""
    texts, found = [texts] if isinstance(texts, str) else texts, []
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise InputError(f"subject_to takes a list of comparisons, such as ['mass < 2'], not {shorten(texts)}")
    for text in texts:
        for clause in _split(normalised(text), r"\band\b|&&?")[::2]:
            parts = _split(clause, r"[<>=!]=|[<>=]|\bor\b")
            if len(parts) < 3 or not all(parts) or {"or", "!="} & set(parts[1::2]):
                raise InputError(f"'{shorten(text)}' is no constraint; compare with <, > or =, as in 'mass < 2'")
            for left, sign, right in zip(parts[::2], parts[1::2], parts[2::2], strict=False):
                if re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", left, re.IGNORECASE):
                    left, sign, right = right, sign.translate(str.maketrans("<>", "><")), left
                found.append(Constraint(left, sign.replace("==", "="), right))
    if len(found) > _MOST_CONSTRAINTS:
        raise InputError(f"give at most {_MOST_CONSTRAINTS} constraints; maximum(...) can stand for many")
    return list(dict.fromkeys(found))


def _split(text: str, pattern: str) -> list[str]:
    """Split at a pattern where it stands outside all brackets, and keep the separators."""
    parts, start, depth = [], 0, 0
    for found in re.finditer(rf"[][()]|{pattern}", text):
        depth += (found[0] in "([") - (found[0] in ")]")
        if depth == 0 and found[0] not in ")]":
            parts += [text[start : found.start()].strip(), found[0]]
            start = found.end()
    return [*parts, text[start:].strip()]


@dataclass(frozen=True)
class Design:
    """An objective and its constraints over the open `ranges`, with all other variables `held`."""

    objective: str
    maximize: bool
    constraints: Sequence[Constraint]
    ranges: Box
    held: Mapping[str, float]
    measurer: Callable[[str], Measurer]

    def optimum(self) -> dict[str, Any]:
        """Search the ranges, and describe the best setting."""
        search, starts = self._scan()
        doubts, relaxed = [], np.zeros(1 + len(self.constraints))
        if not (minima := search.minima(starts)):
            nearest = search.nearest_to_feasible(starts)
            relaxed[1:] = self._allowance(search, nearest)
            if (relaxed > 10 * _ROUNDING * search.scales_at(nearest.x)[1]).any():
                doubts.append("the constraints are met only within their errors; loosen them, or refine the run")
            loosened = search.including(nearest).shifted(-relaxed)
            minima = [Point(x, values + relaxed) for x, values in loosened.minima(starts)] or [nearest]
        best = minima[0]
        (value, error), scales = self._measured(self.objective, best.x), search.scales_at(best.x)[1]
        entries = {
            str(constraint): self._entry(constraint, best.x, scale)
            for constraint, scale in zip(self.constraints, scales[1:], strict=True)
        }
        # The search takes a coarser quadrature, whose error has moved the setting too.
        sizes = [value, *(entry["value"] - entry["limit"] for entry in entries.values())]
        errors = np.hypot([error, *(e["error"] for e in entries.values())], np.abs(sizes) - np.abs(best.values))
        if np.isfinite(errors).all():
            bounds = errors + _ROUNDING * scales
            worst = search.worst_minimum(best, errors)
            bounds[0] = worst + _ROUNDING * scales[0]
            error += max(worst - best.values[0] - errors[0], 0.0)  # by the errors of the constraints that hold it
            extent = search.extent(best, bounds)
            doubts += self._ambiguities(extent, [point for point in minima if point.values[0] <= bounds[0]])
        else:
            extent = np.tile([0.0, 1.0], (len(best.x), 1))
            doubts.append(
                "the error is not known at this setting, so another may be better; refine the run, or keep the setting "
                "away from where an output is undefined"
            )
        names, ends = self.ranges.names, self._settings(extent.T).T.tolist()
        return {
            "setting": self._setting(best.x),
            "value": value,
            "error": error,
            "constraints": entries,
            "bounds": {n: "upper" if x > 0.5 else "lower" for n, x in zip(names, best.x, strict=True) if x in (0, 1)},
            "intervals": dict(zip(names, ends, strict=True)),
            "undefined": float((~np.isfinite(search.values)).any(1).mean()),
            "doubts": doubts,
        }

    def _settings(self, x: Array) -> Array:
        """Map the unit cube to the ranges: evenly in the logarithm for a logarithmic one."""
        return self.ranges.spread(torch.from_numpy(x)).numpy().clip(self.ranges.lower, self.ranges.upper)

    def _setting(self, x: Array) -> dict[str, float]:
        return dict(zip(self.ranges.names, self._settings(x[None])[0].tolist(), strict=True))

    def _places(self, x: Array) -> Places:
        held = {name: torch.full((len(x),), value, dtype=torch.float64) for name, value in self.held.items()}
        return Places(len(x), held | dict(zip(self.ranges.names, torch.from_numpy(self._settings(x)).T, strict=True)))

    def _scan(self) -> tuple[Search, int]:
        """Return the search, and the number of descents that it can afford."""
        measurers = [self.measurer(text) for text in (self.objective, *(c.excess for c in self.constraints))]
        signs = np.array([-1 if self.maximize else 1, *[1] * len(self.constraints)])

        def function(x: Array) -> Array:
            places = self._places(x)
            return signs * torch.stack([measurer.values(places) for measurer in measurers], 1).numpy()

        probed = self._places(sobol(PROBED_FROM, self.ranges.dimension).numpy())
        count = int(np.clip(_EVALUATIONS / sum(measurer.cost(probed) for measurer in measurers), *_SCANNED))
        equalities = np.array([constraint.sign == "=" for constraint in self.constraints], dtype=bool)
        search = Search.scanned(function, equalities, count, self.ranges.dimension)
        if not (defined := np.isfinite(search.values)).all(1).any():
            text = [self.objective, *self.constraints][defined.sum(0).argmin()]
            raise InputError(
                f"'{shorten(text)}' is undefined at all {count:,} settings that were tried, or wherever the other "
                "formulas are defined; look at it with output, and change it or the ranges"
            )
        return search, int(np.clip(count // 100, *_STARTS))

    def _measured(self, formula: str, x: Array) -> tuple[float, float]:
        """Return a formula's value and error at a point, as `output` and `output_error` give them."""
        measurer, places = self.measurer(formula), self._places(x[None])
        return (values := measurer.values(places)).item(), measurer.errors(places, values).item()

    def _entry(self, constraint: Constraint, x: Array, scale: float) -> dict[str, Any]:
        excess, error = self._measured(constraint.excess, x)
        value, limit = (
            self.measurer(s).values(self._places(x[None])).item() for s in (constraint.left, constraint.right)
        )
        is_active, is_sure = bool(excess > -_TOUCHING * scale), bool(error <= max(-excess, _ROUNDING * scale))
        return {"value": value, "limit": limit, "error": error, "active": is_active, "sure": is_sure}

    def _allowance(self, search: Search, nearest: Point) -> Array:
        """Return the errors of the constraints that the nearest setting misses. Refuse it if they do not cover that."""
        misses, scales = search.misses(nearest.values), search.scales_at(nearest.x)[1][1:]
        entries = [self._entry(c, nearest.x, scale) for c, scale in zip(self.constraints, scales, strict=True)]
        errors = np.nan_to_num([entry["error"] for entry in entries], posinf=0) + _ROUNDING * scales
        missed = [
            f"{shorten(c.left)} is {entry['value']:.6g}, which misses '{shorten(c)}' by {miss:.3g}"
            for c, entry, miss, error in zip(self.constraints, entries, misses, errors, strict=True)
            if miss > error
        ]
        if missed:
            raise InputError(
                f"no setting meets the constraints. The nearest is {in_words(self._setting(nearest.x))}, where "
                f"{', and '.join(missed)}; loosen the constraints, or widen the ranges and solve again"
            )
        return errors * (misses > 0)

    def _ambiguities(self, extent: Array, equals: Sequence[Point]) -> Iterator[str]:
        """Say where other settings are as good, to within the errors."""
        for name, shares, (low, high) in zip(self.ranges.names, extent, self._settings(extent.T).T, strict=True):
            if np.ptp(shares) > _FLAT:
                yield (
                    f"the optimum is flat: with {name} anywhere from {low:.4g} to {high:.4g}, some setting is as good "
                    f"to within the error; give {name} a value, add a constraint, or refine the run"
                )
        for rival in [p for p in equals if np.abs(p.x - p.x.clip(*extent.T)).max() > _APART][:1]:
            yield f"another setting is as good to within the error, {in_words(self._setting(rival.x))}"


def require_numbers(design: Design, given: Sequence[str]) -> None:
    """Refuse a formula that is not one number for each setting, and a `given` value that no formula takes."""
    sides = [(f"subject_to '{shorten(c)}'", side) for c in design.constraints for side in (c.left, c.right)]
    used = set[str]()
    for place, text in [("the objective", design.objective), *sides]:
        with located(place):
            used |= set(variables := design.measurer(text).output.variables)
            if lacking := [name for name in variables if name not in (*design.held, *design.ranges.names)]:
                raise InputError(
                    f"'{shorten(text)}' varies with {', '.join(lacking)}, and must be one number for each setting; "
                    f"give {lacking[0]} a value, or write maximum({shorten(text)}, {lacking[0]}) or an integral"
                )
    if unused := [name for name in given if name not in used]:
        raise InputError(f"no formula depends on {unused[0]}; leave that value out")
