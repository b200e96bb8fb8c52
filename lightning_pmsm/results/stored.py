"""The part of a checkpoint that holds the solution, and reading it without running any code."""

import copy
import io
import pickle
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor, nn

from lightning_pmsm.errors import InputError, located, shorten
from lightning_pmsm.estimation.estimate import ErrorParts
from lightning_pmsm.estimation.measurement import Measurement
from lightning_pmsm.estimation.verdict import Check
from lightning_pmsm.files import existing_file, write_bytes
from lightning_pmsm.formulations import restored_formulation, saved_form
from lightning_pmsm.formulations.base import Formulation
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.networks.approximation import approximation
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.networks.saving import restored
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.records import from_plain, to_plain
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.results.versions import migrated, require_known_version

CLEARLY = 1.25
"""Estimates that differ by a smaller factor do not say which answer is better."""


def solution_entry(
    formulation: Formulation,
    networks: Piecewise,
    label: Mapping[str, str],
    reached: float | None,
    measured: Sequence[Measurement],
    error_parts: Sequence[Tensor] = (),
) -> dict[str, Any]:
    """Return the plain data and tensors from which `solution_from` rebuilds a solution. `reached` is a forward time."""
    return {
        "problem": formulation.posed.to_dict(),
        "formulation": saved_form(formulation),
        "architecture": approximation(networks.networks[0]).architecture(),
        "networks": [dict(network.state_dict()) for network in networks.networks],
        "handovers": networks.handovers.tolist(),
        "label": dict(label),
        "reached": None if reached is None else formulation.posed.forward.direction * reached + 0.0,
        "measured": [to_plain(measurement) for measurement in measured],
        "error_parts": list(error_parts) if len(error_parts) == len(networks.networks) else [],
    }


def entry_of(solution: Solution) -> dict[str, Any]:
    """Return the entry of a solution from any solver."""
    return solution_entry(solution.formulation, solution.network, solution.label, None, solution.measured) | {
        "reached": solution.reached,
        "error_parts": solution.error_parts,
        "coarser": {k: (dict(grid.state_dict()), factor) for k, (grid, factor) in solution.coarser.items()},
        "checks": [to_plain(check) for check in solution.checks],
    }


def solution_from(entry: dict[str, Any], problem: Problem, own_network: nn.Module | None = None) -> Solution:
    """Rebuild the solution in a `solution_entry`, on the CPU."""
    formulation, architecture, networks = restored_formulation(problem, entry["formulation"]), entry["architecture"], []
    problem = formulation.posed
    if "own_module" in architecture and own_network is None:
        raise InputError(
            f"this run trained its own module ({shorten(architecture['own_module'])}), whose code a run folder does "
            "not store; from Python, pass a new instance: pmsm.load(run, network=MyNetwork())"
        )
    for state in entry["networks"]:
        if own_network is not None:
            network = copy.deepcopy(own_network)
            network.to("cpu", next(t.dtype for t in state.values() if t.is_floating_point())).load_state_dict(state)
        else:
            network = restored(problem.box, architecture["quadratic"], state)
        networks.append(network.requires_grad_(False).eval())
    label = {str(key): shorten(value) for key, value in entry["label"].items()}
    solution = Solution(formulation, networks, entry["handovers"], label)
    solution.reached = None if problem.span is None else float(entry["reached"])
    solution.measured, solution.error_parts = _measured(entry), list(entry.get("error_parts", ()))
    for k, (state, factor) in entry.get("coarser", {}).items():
        solution.coarser[k] = restored(problem.box, False, state), float(factor)
    solution.checks = [from_plain(Check, check) for check in entry.get("checks", ())]
    return solution


def _measured(entry: dict[str, Any]) -> list[Measurement]:
    return [from_plain(Measurement, data) for data in entry["measured"]]


def estimated_error(entry: dict[str, Any]) -> float:
    """Return an entry's measured error with that of any smoothing. The noise in the data is the same for all."""
    return ErrorParts.of(_measured(entry)).without_noise


def is_better(later: dict[str, Any], earlier: dict[str, Any], margin: float = 1.0) -> bool:
    """Tell whether a later entry is to be preferred to an earlier one, both of which cover the whole time.

    An entry from before a smoothing was seen to be needed is the worse, because its estimate cannot be trusted.
    """
    if later["formulation"]["smoothing"].keys() - earlier["formulation"]["smoothing"].keys():
        return True
    return estimated_error(later) <= margin * estimated_error(earlier)


def best_entry(present: dict[str, Any], kept: dict[str, Any] | None) -> dict[str, Any]:
    """Choose the entry that a run answers with: the present one, unless a `kept` one goes further or is better."""
    if kept is None:
        return present
    measured, whole = _measured(present), _measured(kept)[-1].span
    complete = bool(measured) and (whole is None or cast(Span, measured[-1].span)[1] == whole[1])
    return present if complete and is_better(present, kept, CLEARLY) else kept


def answer_in(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Return the `best_entry` of a checkpoint."""
    fallback = checkpoint["control"] and checkpoint["control"]["fallback"]
    return best_entry(checkpoint["solution"], fallback and fallback["solution"])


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


def write_checkpoint(path: Path, checkpoint: dict[str, Any]) -> None:
    """Write tensors and plain data, whole or not at all."""
    torch.save(checkpoint, buffer := io.BytesIO())
    path.parent.mkdir(exist_ok=True)
    write_bytes(path, buffer.getbuffer())


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Read a checkpoint in the present format. Torch does not verify the archive's checksums, so that comes first."""
    with damage_reported(path):
        with zipfile.ZipFile(existing_file(path)) as archive:
            if (broken := archive.testzip()) is not None:
                raise zipfile.BadZipFile(f"wrong checksum in {broken}")
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        require_known_version(checkpoint)
        return migrated(checkpoint)
