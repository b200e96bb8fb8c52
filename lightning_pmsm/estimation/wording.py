"""A verdict, and what measurements say, in the lines that the commands print."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from lightning_pmsm.errors import shorten
from lightning_pmsm.estimation.bars import LINEAR, held_to_verdict, solver_error_in
from lightning_pmsm.estimation.estimate import MOST_ERROR

_MOST_NAMED = 12
_MOST_EVENTS = 8
_USES = {
    "network_on_equations": "it gave the scales and checked the network, which is the better answer",
    "grid": "it is the answer, since the network was no better",
}
_CLAIM = (
    "set {sign} 0    {share:.1%} of the focus; {failing:.2%} of it fails, at most {failing_at_most:.2%} with "
    "{confidence:.0%} confidence; none failed {sign} {safe_level:.2g}"
)
_SMOOTHERS = {"viscosity": "a viscosity of {:.2g}", "rounding": "cusps rounded over {:.2g} of the scale"}


def in_words(point: Mapping[str, float], digits: int = 3) -> str:
    """Name a point by its coordinates, or by the first few and the last."""
    parts = [f"{name} = {value:.{digits if name == 't' else 3}g}" for name, value in point.items()]
    return ", ".join(parts if len(parts) <= _MOST_NAMED else [*parts[: _MOST_NAMED - 2], "...", parts[-1]])


def describe_verdict(entry: dict[str, Any]) -> list[str]:
    """Put a verdict into words."""
    entry = held_to_verdict({"verdict": entry})["verdict"]
    word, estimate = "converged" if entry["converged"] else "NOT converged", entry["error_estimate"]
    whose = "the error"
    if "noise_error" in entry and estimate < MOST_ERROR:
        whose, estimate = "the solver's error", solver_error_in(entry)
    size = "as large as" if estimate >= MOST_ERROR else f"about {estimate:.1e} of"
    lines = [
        f"focus      {name} = {_number(at['value']):.8g}{bar_in_words(at['error'])}"
        for name, at in entry.get("at_focus", {}).items()
    ]
    unit = "the value at the focus" if "at_focus" in entry else entry.get("refers_to", "the variation")
    said = f"is {size} {unit}" if entry.get("estimate_holds", True) else "is not known"
    lines.append(f"verdict    {word}: {whose} {said} (bar {entry['bar']:.0e})")
    if "horizon_error" in entry:
        lines.append(f"horizon    up to {entry['horizon_error']:.0e} comes from the walls that stand for infinity")
    if "smoothing_error" in entry:
        parts = [words.format(entry[name]) for name, words in _SMOOTHERS.items() if entry[name]]
        norm = "; errors are in the L1 norm" if entry["norm"] == "L1" else ""
        lines.append(f"smoothing  {entry['smoothing_error']:.1e} of that comes from {' and '.join(parts)}{norm}")
    if "noise_error" in entry:
        lines.append(f"data       their noise leaves a further {entry['noise_error']:.1e} of the variation open")
    elif "solver_error" in entry:
        lines.append(f"solver     {entry['solver_error']:.1e} of that is the solver's own, and the rest is the data's")
    for side, sign in (("above", ">"), ("below", "<")) if "reachable_set" in entry else ():
        lines.append(_CLAIM.format(sign=sign, **entry["reachable_set"], **entry["reachable_set"][side]))
    if "mass_drift" in entry:
        lines.append(f"mass       changes by {entry['mass_drift']:.0e}, give or take {entry['mass_drift_error']:.0e}")
    if len(entry["by_field"]) > 1 and "refers_to" not in entry:
        lines.append(f"by field   {', '.join(f'{name} {error:.1e}' for name, error in entry['by_field'].items())}")
    if entry.get("flat"):
        names = ", ".join(entry["flat"])
        lines.append(f"flat       {names}, by the equations; the error is set against what else they hold")
    slabs, digits = entry["by_time"], 3
    if slabs:  # A clock that is far from zero needs more digits.
        first, last = slabs[0]["from"], slabs[-1]["to"]
        digits += max(math.floor(math.log10(max(abs(first), abs(last)) / (last - first))), 0)
    if slabs and not (len(slabs) == 1 and "at_focus" in entry):
        shown = [slabs[k] for k in sorted({round(quarter * (len(slabs) - 1) / 4) for quarter in range(5)})]
        lines.append("over time  " + ", ".join(f"{slab['error']:.0e} at t = {slab['to']:.{digits}g}" for slab in shown))
    if slabs and not entry["converged"] and "solver_error" not in entry:
        until = entry["trusted_until"]
        way, start = ("back", slabs[-1]["to"]) if entry.get("backward") else ("up", slabs[0]["from"])
        reach = f"{way} to t = {until:.{digits + 1}g}" if until != start else "not from the start"
        lines.append(f"trusted    {reach}")
    if not entry["converged"]:
        lines.append(f"cause      {entry['cause']}")
    if entry["worst_term"]:
        lines.append(f"worst      {entry['worst_term']}, at {in_words(entry['worst_point'], digits)}")
    if "worst_setting" in entry:
        setting = in_words(entry["worst_setting"])
        lines.append(f"setting    the worst has about {entry['worst_setting_error']:.1e}: {setting}")
    return [*lines, *(f"try        {advice}" for advice in entry["try"])]


def describe_fit(summary: Mapping[str, Any]) -> list[str]:
    """Put the unknowns and the noise of a summary into words."""
    lines = []
    for name, entry in held_to_verdict(summary).get("unknowns", {}).items():
        if name in summary["verdict"]["undetermined"]:
            spread = ", which the data cannot determine"
        elif solver_error_in(summary["verdict"]) > LINEAR:
            spread = bar_in_words(None)
        else:
            spread = ", with too few data for a deviation" if entry["std"] is None else f" ± {entry['std']:.2g}"
        lines.append(f"unknown    {name} = {entry['value']:.6g}{spread}")
    noise = [
        f"{shorten(name)} {size:.2g}" for name, size in summary.get("noise", {}).items() if size and math.isfinite(size)
    ]
    return [*lines, f"noise      {', '.join(noise)}"] if noise else lines


def describe_spectrum(summary: Mapping[str, Any]) -> list[str]:
    """Put the eigenvalues of a summary into words."""
    lines = [f"setting    {in_words(summary['eigenvalues_at'])}"] if "eigenvalues_at" in summary else []
    for k, value in enumerate(summary.get("eigenvalues", ())):
        number = (
            f"{value[0]:.9g} {'+-'[value[1] < 0]} {abs(value[1]):.9g}i" if isinstance(value, list) else f"{value:.9g}"
        )
        errors = f"{bar_in_words(summary['eigenvalue_errors'][k])}; the mode{bar_in_words(summary['mode_errors'][k])}"
        lines.append(f"mode {k:<5} {summary['eigenvalue']} = {number}{errors}")
    return lines


def describe_outputs(summary: Mapping[str, Any]) -> list[str]:
    """Put the outputs of a summary into words."""
    lines = []
    for name, entry in summary.get("outputs", {}).items():
        value, least, greatest, error = (_number(entry.get(key)) for key in ("value", "least", "greatest", "error"))
        aim = f" (tolerance {entry['tolerance']:g})" if "tolerance" in entry else ""
        unit = summary.get("units", {}).get(name)
        if "variables" in entry:
            name = f"{name}({shorten(', '.join(entry['variables']))})"
        name += f" [{shorten(unit)}]" if unit else ""
        if math.isnan(value) and math.isnan(least):
            lines.append(f"output     {name} is undefined, as a first time is that never comes")
        elif math.isnan(value):
            bar = f", ± up to {error:.1e}" if math.isfinite(error) else bar_in_words(None)
            lines.append(f"output     {name} was seen from {least:.4g} to {greatest:.4g}{bar}{aim}")
        else:
            lines.append(f"output     {name} = {value:.7g}{bar_in_words(error)}{aim}")
    return lines


def bar_in_words(error: float | None) -> str:
    """Return what follows a value: its error, or that this is not known."""
    return f" ± {error:.1e}" if math.isfinite(_number(error)) else ", with an error that is not known"


def _number(value: float | None) -> float:
    return math.nan if value is None else value


def describe_grid(summary: Mapping[str, Any]) -> list[str]:
    """Say what any grids found, and what became of it."""
    return [*_describe_cells(summary), *_describe_events(summary.get("events", []))]


def _describe_cells(summary: Mapping[str, Any]) -> list[str]:
    if (grid := summary.get("grid")) is None:
        return []
    if summary.get("pilot") == "gave_up":
        return [f"pilot      not used: {grid['limit']}"]
    cells = f"{' x '.join(map(str, grid['cells']))} cells" if grid["cells"] else "an implicit integrator"
    found = f"{cells}, with an error of about {grid['error_estimate']:.1e}"
    if summary.get("pilot") == "grids_at_settings":
        return [f"pilot      at some settings, {found}; they gave the scales, and checked the answer"]
    if summary.get("pilot") == "splines":
        return [f"pilot      splines on {found}; they gave the scales, the start and the weak rows"]
    if "pilot" in summary:
        return [f"pilot      {found}; {_USES.get(summary['answer'], 'another solver gave the answer')}"]
    return [f"grid       {found}"]


def _describe_events(events: Sequence[Mapping[str, Any]]) -> list[str]:
    lines = [f"event      {shorten(own['name'])} at t = {own['t']:.6g} +- {own['error']:.1g}" for own in events]
    hidden = len(lines) - _MOST_EVENTS
    return (
        lines if hidden <= 1 else [*lines[: _MOST_EVENTS - 1], f"event      {hidden} more; see summary.json", lines[-1]]
    )
