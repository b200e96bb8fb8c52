"""Sensors: outputs of which there are measurements."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import torch

from lightning_pmsm.errors import InputError, located, shorten
from lightning_pmsm.geometry.box import ROUNDED
from lightning_pmsm.problem.definitions.tabulated import sources_in
from lightning_pmsm.problem.outputs.functionals import Sensor
from lightning_pmsm.problem.outputs.parser import OutputParser
from lightning_pmsm.problem.recordings import Column, Recording, read_recording
from lightning_pmsm.problem.source import plain
from lightning_pmsm.problem.statement import Statement
from lightning_pmsm.tables.labels import TIME, place_of

MAX_MEASUREMENTS = 20_000


def sensors_in(problem: Statement, data: object) -> dict[str, Sensor]:
    """Read data for a calibration that are not the problem's own."""
    if not (entries := sources_in(plain(data))):
        return {}
    recordings = [
        read_recording(
            entry, problem.box, problem.real_outputs, list(problem.named_outputs), True, len(problem.subsystems) > 1
        )
        for entry in entries
    ]
    problem.conventions.adopt([recording.table for recording in recordings])
    for remark in (remark for recording in recordings for remark in recording.remarks()):
        warnings.warn(remark, stacklevel=3)
    return sensors_of(problem, recordings, fitted=False)


def sensors_of(problem: Statement, recordings: Sequence[Recording], fitted: bool) -> dict[str, Sensor]:
    """Read the formulas of the columns. Those of several tables that have measured the same thing are joined.

    Data that are `fitted` need a column for each range too.
    """
    parser, sensors = OutputParser(problem), dict[str, Sensor]()
    for recording in recordings:
        with located(recording.table.label):
            for column in recording.columns:
                if sensor := _sensor(problem, parser, recording, column, fitted):
                    _add(sensors, sensor)
    if (count := sum(len(sensor.values) for sensor in sensors.values())) > MAX_MEASUREMENTS:
        raise InputError(f"{count:,} measurements pass the limit of {MAX_MEASUREMENTS:,}; average near ones")
    return sensors


def _add(sensors: dict[str, Sensor], new: Sensor) -> None:
    if (old := sensors.get(new.name)) is None:
        sensors[new.name] = new
    elif (old.output.text, old.noise, old.places.keys()) == (new.output.text, new.noise, new.places.keys()):
        places = {name: torch.cat([column, new.places[name]]) for name, column in old.places.items()}
        sensors[new.name] = replace(old, places=places, values=torch.cat([old.values, new.values]))
    else:
        _add(sensors, replace(new, name=f"{new.name}'"))


def _sensor(
    problem: Statement, parser: OutputParser, recording: Recording, column: Column, fitted: bool
) -> Sensor | None:
    table, values = recording.table, torch.from_numpy(recording.table[column.key])
    if not (measured := values.isfinite()).any():
        return None
    with located(f"column {shorten(column.name)}"):
        if column.formula is None:
            raise InputError("say what it has measured, as a formula of the fields; or leave it out of columns")
        output, noise = parser.output(column.formula), None if column.noise is None else parser.constant(column.noise)
        if not output.depends_on(problem.scope.fields):
            raise InputError(f"'{shorten(column.formula)}' holds no field, so it says nothing of the solution")
        if noise is not None and noise <= 0:
            raise InputError("its noise must be a positive standard deviation; leave it out to have it estimated")
        optional = () if fitted else problem.box.range_names
        if lacking := [name for name in output.variables if name not in (*table, *optional)]:
            raise InputError(_where_and_when(problem, str(column.formula), lacking[0]))
    places = {name: torch.from_numpy(table[name])[measured] for name in output.variables if name in table}
    if unplaced := [name for name, given in places.items() if not given.isfinite().all()]:
        raise InputError(f"a row has a measurement of {shorten(column.name)} but no {unplaced[0]}; fill it in")
    if TIME in places:
        places[TIME] = problem.direction * places[TIME]
    sensor = Sensor(column.name, output, places, values[measured], noise)
    _require_inside(problem, sensor, recording)
    return sensor


def _where_and_when(problem: Statement, formula: str, lacking: str) -> str:
    missing = f"'{shorten(formula)}' depends on {lacking}, for which the table has no column"
    if lacking in problem.box.range_names:
        return (
            f"{missing}; add one, or put {lacking} under parameters. To infer the ranges, remove unknowns and calibrate"
        )
    return f"{missing}; add one, name it under columns as in 'label: {lacking}', or fix it as in (...)({lacking}=...)"


def _require_inside(problem: Statement, sensor: Sensor, recording: Recording) -> None:
    box, given = problem.box, sensor.places
    points = sensor.points(box)
    whole = given.keys() >= set(box.coordinates)
    if (outside := ~(box if whole else box.bare).reaches(points, ROUNDED)).any():
        origin, first = recording.table.time_origin, int(outside.nonzero()[0])
        place = [column[first].item() * (problem.direction if name == TIME else 1) for name, column in given.items()]
        raise InputError(
            f"{int(outside.sum())} of {len(points)} measurements lie outside the domain or the time, the first at "
            f"{place_of(list(given), place, 8)}; remove them, check their units, or widen the domain"
            f"{'' if origin is None else f'. The {origin.describe()}'}"
        )
