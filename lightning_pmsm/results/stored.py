"""The part of a checkpoint that holds the solution, and reading it without running any code."""

import copy
import itertools
import pickle
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import nn

from lightning_pmsm.control.defaults import Defaults
from lightning_pmsm.control.measurement import Measurement
from lightning_pmsm.control.verdict import Estimate
from lightning_pmsm.errors import InputError, located, shorten
from lightning_pmsm.files import existing_file
from lightning_pmsm.networks.density import DensityNetwork
from lightning_pmsm.networks.fitted import of_the_fields
from lightning_pmsm.networks.mlp import OnColumns, Piecewise, SolutionNetwork
from lightning_pmsm.networks.reshaping import restored
from lightning_pmsm.problem.problem import Problem, SavedProblem
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.results.versions import require_known_version
from lightning_pmsm.sampling.trajectories import slice_times

_CLEARLY = 1.25
"""Estimates that differ by less do not say which answer is better."""


def solution_entry(solution: Solution) -> dict[str, Any]:
    """Plain data and tensors from which `solution_from` rebuilds the solution."""
    networks = list(solution.network.networks)
    last = of_the_fields(networks[-1])
    architecture: dict[str, Any] = {"own_module": type(last.module if isinstance(last, OnColumns) else last).__name__}
    if isinstance(last, SolutionNetwork):
        architecture = {"quadratic": last.features.quadratic}
    elif isinstance(last, DensityNetwork):
        architecture = {"quadratic": False}  # each peak's state shows its own
    return {
        "problem": solution.problem.to_dict(),
        "defaults": solution.defaults.to_dict(),
        "architecture": architecture,
        "networks": [dict(network.state_dict()) for network in networks],
        "handovers": solution.network.handovers.tolist(),
        "label": solution.label,
        "reached": solution.reached,
        "measured": [measurement.to_dict() for measurement in solution.measured],
    }


def solution_from(entry: dict[str, Any], problem: Problem, own_network: nn.Module | None = None) -> Solution:
    """The solution in a `solution_entry`, on the CPU."""
    architecture, networks = entry["architecture"], []
    if "own_module" in architecture and own_network is None:
        raise InputError(
            f"this run trained its own module ({shorten(architecture['own_module'])}), whose code a run folder does "
            "not store; from Python, pass a new instance: pmsm.load(run, network=MyNetwork())"
        )
    for state in entry["networks"]:
        if own_network is not None:
            network = copy.deepcopy(own_network)
            network = network if isinstance(network, OnColumns) else OnColumns.where_needed(network, problem.box)
            network.to("cpu", next(t.dtype for t in state.values() if t.is_floating_point())).load_state_dict(state)
        else:
            network = restored(problem.box, architecture["quadratic"], state)
        networks.append(network.requires_grad_(False).eval())
    label = {str(key): shorten(value) for key, value in entry["label"].items()}
    solution = Solution(problem, Piecewise(networks, entry["handovers"]), Defaults.from_dict(entry["defaults"]), label)
    solution.reached = float(entry["reached"])
    solution.measured = [Measurement.from_dict(data) for data in entry["measured"]]
    return solution


def estimated_error(entry: dict[str, Any]) -> float:
    """The measured error of a `solution_entry`, with that of any smoothing. Noise in the data is the same for all."""
    measured = [Measurement.from_dict(data) for data in entry["measured"]]
    return Estimate.of(measured, entry["defaults"]["scale"], noise=False).error


def is_better(later: dict[str, Any], earlier: dict[str, Any], margin: float = 1.0) -> bool:
    """Whether a later entry is to be preferred to an earlier one, both of which cover the whole time.

    An entry from before a shock was seen is always the worse, because its estimate cannot be trusted.
    """
    if later["defaults"].get("viscosity") and not earlier["defaults"].get("viscosity"):
        return True
    return estimated_error(later) <= margin * estimated_error(earlier)


def best_entry(present: dict[str, Any], kept: dict[str, Any] | None) -> dict[str, Any]:
    """The entry that a run answers with: the present one, unless a `kept` one reaches further or is clearly better."""
    if kept is None:
        return present
    measured_until, end = (e["measured"][-1]["slabs"][-1]["end"] if e["measured"] else None for e in (present, kept))
    return present if measured_until == end and is_better(present, kept, _CLEARLY) else kept


def answer_in(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """The `best_entry` of a checkpoint."""
    fallback = (checkpoint["control"] or {}).get("fallback")
    return best_entry(checkpoint["solution"], fallback and fallback["solution"])


def migrated(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint of any released format in the present one."""
    return _from_format_1(checkpoint) if checkpoint["format_version"] == 1 else checkpoint


def _from_format_1(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had fixed schedules only, and measured no error. The time reached is that of its last samples."""
    entry, data = checkpoint["solution"], checkpoint["CollocationDataModule"]
    start, end = SavedProblem.from_dict(entry["problem"]).time
    cuts, step = [start, *checkpoint["settings"].get("extended_from", ()), end], entry["defaults"]["time_step"]
    times = [t for span in itertools.pairwise(cuts) for t in slice_times(span, step)[1:]]
    filled = int(data["tensors"]["x"].isfinite().flatten(1).any(1).sum()) - 1
    reached = end if checkpoint["finished"] else [start, *times][filled]
    entry |= {"reached": reached, "measured": [], "label": entry["label"] | {"schedule": "fixed"}}
    data["position"]["reached"], data["schedule"] = reached, None
    return checkpoint | {"format_version": 2, "control": None}


@contextmanager
def damage_reported(path: Path) -> Iterator[None]:
    """Turn whatever a broken checkpoint raises into one message."""
    with located(path):
        try:
            yield
        except InputError:
            raise
        except pickle.UnpicklingError:
            raise InputError(
                "the checkpoint is damaged or holds more than tensors and plain data; it was not loaded"
            ) from None
        except Exception as error:
            raise InputError(
                f"the checkpoint is damaged or does not fit this run ({type(error).__name__}: {shorten(error)}); "
                "restore it from a copy, or train again"
            ) from None


def read_checkpoint(path: Path) -> dict[str, Any]:
    """A checkpoint's content. torch does not verify the archive's checksums, so that is done first."""
    with damage_reported(path):
        with zipfile.ZipFile(existing_file(path)) as archive:
            if (broken := archive.testzip()) is not None:
                raise zipfile.BadZipFile(f"wrong checksum in {broken}")
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        require_known_version(checkpoint)
        return migrated(checkpoint)
