"""The format version of a run folder, and the migration of checkpoints from each released format to the next."""

import itertools
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from lightning_pmsm.enrichment.jumps import at_edges
from lightning_pmsm.enrichment.profiles import SingularSet
from lightning_pmsm.errors import InputError
from lightning_pmsm.problem.definitions.named_tables import LOST
from lightning_pmsm.problem.definitions.tabulated import tables_in
from lightning_pmsm.problem.problem import SavedProblem
from lightning_pmsm.records import to_plain
from lightning_pmsm.sampling.trajectories import slice_times

FORMAT_VERSION = 4

Plain = dict[str, Any]
_PILOTS = {"none": "gave_up", "waiting": "gave_up", "scouts": "grids_at_settings"}
_PILOTS |= dict.fromkeys(("fitted", "guide", "answer"), "grid")
"""The pilots that the roles of format 3 have become."""
_KINDS = {"evolution_over_ranges": "evolution", "linear_over_ranges": "without_rounds"}
"""And the kinds that its twins for ranges have become."""
_POTENTIAL_BY_AXIS = ("potential.centre", "potential.rate", "potential.hidden.weight")


def require_known_version(data: object) -> None:
    """Refuse data from a later release, or without a version."""
    version = data.get("format_version") if isinstance(data, dict) else None
    if not isinstance(version, int) or version < 1:
        raise InputError("this file has no format_version, so it is not from a lightning-pmsm run")
    if version > FORMAT_VERSION:
        raise InputError(
            f"this file has format version {version}, newer than the {FORMAT_VERSION} that this release reads; "
            "upgrade lightning-pmsm"
        )


def migrated(checkpoint: Plain) -> Plain:
    """Bring a checkpoint of any released format into the present one, in place."""
    for migrate in (_from_format_1, _from_format_2, _from_format_3)[checkpoint["format_version"] - 1 :]:
        migrate(checkpoint)
    checkpoint["format_version"] = FORMAT_VERSION
    return checkpoint


def _from_format_1(checkpoint: Plain) -> None:
    """Format 1 had fixed schedules only, and measured no error. The time reached is that of its last samples."""
    entry, data = checkpoint["solution"], checkpoint["CollocationDataModule"]
    start, end = SavedProblem.from_dict(entry["problem"]).time
    cuts, step = [start, *checkpoint["settings"].get("extended_from", ()), end], entry["defaults"]["time_step"]
    times = [t for span in itertools.pairwise(cuts) for t in slice_times(span, step)[1:]]
    filled = int(data["tensors"]["x"].isfinite().flatten(1).any(1).sum()) - 1
    reached = end if checkpoint["finished"] else [start, *times][filled]
    entry |= {"reached": reached, "measured": [], "label": entry["label"] | {"schedule": "fixed"}}
    data["position"]["reached"], data["schedule"], checkpoint["control"] = reached, None, None


def _from_format_2(checkpoint: Plain) -> None:
    """Format 2 kept flags in place of a formulation, and gave every problem both a space axis and a time."""
    entry, data, control = checkpoint["solution"], checkpoint["CollocationDataModule"], checkpoint["control"]
    old = _Format2(entry["problem"], "own_module" in entry["architecture"])
    old.migrate_entry(entry)
    checkpoint["state_dict"] = old.state(checkpoint["state_dict"])
    data["schedule"] = data["schedule"] and old.schedule(data["schedule"])
    data["tensors"] = {name: old.particles(name, tensor) for name, tensor in data["tensors"].items()}
    data["hard"] = {name: rows[:, old.columns] for name, rows in data["hard"].items()}
    if old.steady:
        data["position"]["reached"], data["chances"] = None, {}
    if control is None:
        return
    start, end, level = control["state"]["piece"]
    control["state"]["piece"], control["scales"] = (old.span(start, end), level), _scales(control["scales"])
    old.migrate_candidates(control)
    if fallback := control.setdefault("fallback", None):
        old.migrate_entry(fallback["solution"])
        old.migrate_candidates(fallback["errors"])
        paths = fallback["paths"]
        paths |= {name: old.particles(name, paths[name]) for name in ("x", "shift")}
        paths["schedule"] = old.schedule(paths["schedule"])


def _from_format_3(checkpoint: Plain) -> None:
    """Format 3 fitted networks to its grids. A finished fit stays a network, and an unfinished one starts anew."""
    fallback = checkpoint["control"] and checkpoint["control"]["fallback"]
    for entry in (entries := list(filter(None, [checkpoint["solution"], fallback and fallback["solution"]]))):
        entry["problem"] = with_origin_lost(entry["problem"])
        guess, kind = entry["formulation"]["guess"], entry["formulation"]["name"]
        entry["formulation"]["name"] = _KINDS.get(kind, kind)
        guess["enrichments"] = [_enrichment(record) for record in guess["enrichments"]]
        entry["coarser"] = {0: entry["coarser"]} if entry.get("coarser") else {}
    role = (checkpoint["solution"]["formulation"].get("pilot") or [None])[0]
    if role == "answer" or (role in ("fitted", "guide") and not checkpoint["finished"]):
        for key in checkpoint.keys() & {"state_dict", "optimizer_states", "CollocationDataModule"}:
            del checkpoint[key]
    for saved in (entry["formulation"] for entry in entries if entry["formulation"].get("pilot")):
        saved["pilot"] = (_PILOTS[saved["pilot"][0]], saved["pilot"][1])


def _enrichment(record: Plain) -> Any:
    """Format 3 had a kind of record for each source of fixed inputs. In format 2, every edge was one in the values."""
    kind = record["kind"]
    if kind in ("directions", "onsets", "contacts"):
        return record
    if kind == "edges":
        edges = [(SingularSet(d, window, s, e), all(in_values)) for s, e, d, window, *in_values in record["edges"]]
        return to_plain(at_edges(edges))
    return {
        "kind": "fixed",
        "formulas": record.get("formulas", ()),
        "factors": (record["weight"],) if kind == "centres" else (),
        "waves": record.get("waves", ()),
        "on_fixed_schedules": kind != "waves",
        "permanent": kind in ("waves", "corners", "centres"),
    }


def with_origin_lost(problem: Any) -> Any:
    """Mark a problem from before format 4 if it has a table over time, whose timestamps, if any, were not kept."""
    over_time = any("t" in table for table in tables_in(problem).values())
    return problem | {"time_origin": LOST} if over_time else problem


def _scales(defaults: Plain) -> Plain:
    return {key: defaults[key] for key in ("offset", "scale", "residual_scales", "monitor")}


def _smoothing(record: Plain) -> dict[str, float]:
    return {name: record[name] for name in ("rounding", "viscosity") if record.get(name)}


class _Format2:
    """The parts of a format 2 checkpoint. A steady problem had a last column too many, and an ODE system a first."""

    def __init__(self, problem: Plain, own_network: bool) -> None:
        self.steady, self._ode, self._fit = "time" not in problem, "domain" not in problem, "data" in problem
        self.columns = slice(1 if self._ode else None, -1 if self.steady else None)
        self._wrapped = own_network and (self.steady or self._ode)

    def span(self, start: float, end: float) -> tuple[float, float] | None:
        return None if self.steady else (start, end)

    def particles(self, name: str, tensor: Tensor) -> Tensor:
        if self._ode:
            return tensor[..., :0]
        return tensor[:1] if self.steady and name != "seeds" else tensor

    def schedule(self, schedule: Plain) -> Plain:
        if not self.steady:
            return schedule
        phases = [phase | {"first": 0, "last": 0} for phase in schedule["phases"]]
        return schedule | {"times": (), "pieces": [(0, 0)] * len(schedule["pieces"]), "phases": phases}

    def state(self, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Drop the column from the buffers and weights that have one for each axis, and unwrap a user's module."""
        new = {}
        for key, tensor in state.items():
            built_in = key.startswith("potential.") or not self._wrapped
            if not built_in:
                key = key.replace("module.", "", 1)
            elif key.endswith(("features.centre", "features.rate")) or key in _POTENTIAL_BY_AXIS:
                tensor = tensor[..., self.columns]
            elif key.endswith("features.saved_along") and self._ode:
                tensor = tensor - 1
            new[key] = tensor
        return new

    def measurement(self, old: Plain) -> Plain:
        slabs = [slab | {"span": self.span(slab["start"], slab["end"])} for slab in old["slabs"]]
        worst = {name: point[self.columns] for name, point in old["worst"].items()}
        return old | {"slabs": slabs, "worst": worst, "smoothing": _smoothing(old), "inference": old.get("fit")}

    def migrate_candidates(self, errors: Plain) -> None:
        for old, new in (("rungs", "by_width"), ("last_rungs", "last_by_width")):
            errors[new] = {
                c["measurement"]["viscosity"]: (
                    self.state(c["network"]),
                    self.measurement(c["measurement"]),
                    c["errors"],
                )
                for c in errors.pop(old, ())
            }

    def migrate_entry(self, entry: Plain) -> None:
        defaults = entry.pop("defaults")
        kinds = {"density": defaults.get("density"), "fit": self._fit, "steady": self.steady, "evolution": True}
        name = next(name for name, applies in kinds.items() if applies)
        entry["formulation"] = {"name": name, "guess": self._guess(defaults), "smoothing": _smoothing(defaults)}
        entry["networks"] = [self.state(state) for state in entry["networks"]]
        entry["measured"] = [self.measurement(measurement) for measurement in entry["measured"]]

    def _guess(self, defaults: Plain) -> Plain:
        jumps = defaults.get("jumps") or {}
        enrichments = [
            ("directions", "vectors", defaults.get("directions")),
            ("waves", "waves", defaults.get("waves")),
            ("kinks", "formulas", jumps.get("kinks")),
            ("edges", "edges", jumps.get("edges")),
            ("onsets", "onsets", jumps.get("onsets")),
        ]
        return {
            "scales": _scales(defaults),
            "time_step": None if self.steady else defaults["time_step"],
            "network_span": defaults.get("network_span"),
            "stops": jumps.get("stops", ()),
            "characteristics": jumps,
            "enrichments": [{"kind": kind, key: values} for kind, key, values in enrichments if values],
            "jumps": jumps.get("found", ()),
            "knows_jumps": bool(jumps),
        }
