"""Bringing tables into a problem's units, and their timestamps to its t = 0."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lightning_pmsm.errors import InputError, located, shorten
from lightning_pmsm.tables.columns import Columns
from lightning_pmsm.tables.labels import TIME, is_date_label
from lightning_pmsm.tables.timestamps import MIDNIGHT, Kind, Origin, elapsed_in_serials
from lightning_pmsm.tables.units import converted, differ_in_size, is_coherent, is_unit

_DAY, _SERIALS = 86400, (20_000, 80_000)
"""The dates from 1954 to 2119 have these serial numbers."""


@dataclass(frozen=True)
class Conventions:
    """What a problem's numbers mean: the unit of each name that has one, and the instant that is t = 0."""

    units: Mapping[str, str] = field(default_factory=dict)
    origin: Origin | None = None
    origin_lost: bool = False
    """Whether the problem may have had an origin that was not kept."""
    last_time: float = math.inf

    def imposed_on(self, tables: Sequence[Columns]) -> "Conventions":
        """Convert tables in place. Return the conventions with any units and origin that only the tables gave."""
        settled = replace(self, origin=self._settle_origin(tables))
        found: dict[str, tuple[str, Columns]] = {}
        for table in tables:
            for name, unit in table.units.items():
                with located(f"{table.label}: column '{shorten(table.labels.get(name, name))}'"):
                    self._convert(table, name, unit, found)
            if table.time_origin and settled.origin:
                lead = converted(table.time_origin.seconds_after(settled.origin), "s", table.units[TIME])
                table[TIME], table.time_origin = table[TIME] + lead, settled.origin
        return replace(settled, units={**self.units, **{name: unit for name, (unit, _) in found.items()}})

    def adopt(self, tables: Sequence[Columns]) -> None:
        """Convert tables that come after the problem's own, and warn of all that was assumed about them."""
        self.imposed_on(tables)
        for table in tables:
            for remark in table.remarks:
                warnings.warn(f"{table.label}: {remark}", stacklevel=3)
            if table.time_origin and not self.origin:
                advice = "If the problem's t = 0 is another instant, give t in seconds, or the problem a time_origin"
                warnings.warn(f"{table.label}: {table.time_origin.describe()}. {advice}", stacklevel=3)

    def _convert(self, table: Columns, name: str, unit: str, found: dict[str, tuple[str, Columns]]) -> None:
        """Convert a column to its name's unit. Without one, it must agree with those that have been `found`."""
        names = table.quantities.get(name, [name])
        if wanted := next((self.units[key] for key in names if key in self.units), None):
            table[name], table.units[name] = converted(table[name], unit, wanted), wanted
            return
        if not is_unit(unit):
            return
        advice = f"say which the equations use, as in units: {{{shorten(names[-1])}: {unit}}}"
        for other, its_unit in self.units.items():
            if differ_in_size(unit, its_unit) and unit not in self.units.values():
                raise InputError(f"it is in {unit}, but {other} is in {its_unit}; {advice}")
        first, source = found.setdefault(names[-1], (unit, table))
        if differ_in_size(unit, first):
            raise InputError(f"it is in {unit}, but {source.label} has {shorten(names[-1])} in {first}; {advice}")
        remark = f"the equations are taken to have {shorten(names[-1])} in {unit}; if they do not, give their units"
        if not is_coherent(unit) and remark not in table.remarks:
            table.remarks += (remark,)

    @property
    def _last_second(self) -> float:
        return float(converted(self.last_time, self.units.get(TIME, "s"), "s"))

    def _settle_origin(self, tables: Sequence[Columns]) -> Origin | None:
        """Return the problem's origin, or else the earliest timestamp, and refuse what cannot be compared with it."""
        dated = [t.time_origin for t in tables if t.time_origin and t.time_origin.kind is not Kind.CLOCK]
        for table in tables:
            with located(table.label):
                if self._holds_serials(table, self.origin or next(iter(dated), None)):
                    (table[TIME], table.time_origin), table.units[TIME] = elapsed_in_serials(table[TIME]), "s"
        clocks = [table for table in tables if table.time_origin and table.time_origin.kind is Kind.CLOCK]
        if not any(is_date_label(table.labels.get(TIME, "")) for table in clocks):
            self._read_stopwatches(clocks)
        stamped = [(table.time_origin, table.label) for table in tables if table.time_origin]
        if stamped and self.origin_lost:
            raise InputError(
                f"{stamped[0][1]}: it has timestamps, but this run is from an older release, which did not keep the "
                "instant that is t = 0. Give t in seconds since the first timestamp of the run's tables, or solve again"
            )
        earliest = min(stamped, key=lambda entry: entry[0].instant, default=(None, ""))
        first, source = (self.origin, "the problem's t = 0") if self.origin else earliest
        for own, label in stamped:
            if first and own.kind is not first.kind:
                raise InputError(
                    f"the times of {label} and {source} cannot be compared: one has {own.kind.value}, and the other "
                    f"{first.kind.value}; write both alike"
                )
        return first

    def _holds_serials(self, table: Columns, origin: Origin | None) -> bool:
        """Tell whether a file's times are a spreadsheet's serial numbers of dates, such as 45366.25."""
        if TIME not in table.labels or TIME in table.units:
            return False
        label, times = table.labels[TIME].casefold(), table[TIME]
        if not _SERIALS[0] < times.min() <= times.max() < _SERIALS[1]:
            if label == "date":
                raise InputError("the column 'date' holds a number; write dates as 2024-03-15, or name the column t")
            return False
        if origin and origin.kind is not Kind.CLOCK:
            seconds, first = elapsed_in_serials(times)
            if first and -_DAY < first.seconds_after(origin) < self._last_second + _DAY - seconds.max():
                return True
        if is_date_label(label) and (label.startswith("date") or times.min() > self.last_time):
            return True
        if label != TIME and np.ptp(times) < 366 and (is_date_label(label) or (times % 1).any()):
            raise InputError(
                f"the times, such as {times[0]:.10g}, could be seconds or a spreadsheet's serial numbers of dates; "
                "call the column t or datetime to say which"
            )
        return False

    def _read_stopwatches(self, tables: Sequence[Columns]) -> None:
        """Take times without a date for durations if they start in the first hour; for a clock's if too late."""
        if not tables or (self.origin and self.origin.kind is Kind.CLOCK):
            return
        starts = [table.time_origin.seconds_after(MIDNIGHT) for table in tables if table.time_origin]
        ends = [converted(table[TIME].max(), table.units[TIME], "s") for table in tables] + np.array(starts)
        if min(starts) < 3600:
            for table, start in zip(tables, starts, strict=True):
                table[TIME], table.time_origin = table[TIME] + start, None
        elif ends.max() <= self._last_second < math.inf:
            first = tables[int(np.argmin(starts))]
            raise InputError(
                f"{first.label}: its times start at {first.time_origin}, and could be a stopwatch's or a clock's; call "
                f"the column elapsed, or say in the problem when t is 0, as in time_origin: {first.time_origin}"
            )
