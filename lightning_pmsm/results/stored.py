"""The part of a checkpoint that holds the solution, and reading it without running any code."""

import copy
import pickle
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import nn

from lightning_pmsm.errors import InputError, located, shorten
from lightning_pmsm.files import existing_file
from lightning_pmsm.networks.features import Features
from lightning_pmsm.networks.mlp import Piecewise, SolutionNetwork
from lightning_pmsm.problem.domain import Random
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results.solution import Solution
from lightning_pmsm.sampling.defaults import Defaults

FORMAT_VERSION = 1


def solution_entry(
    problem: Problem, defaults: Defaults, networks: Sequence[nn.Module], handovers: list[float], label: dict[str, str]
) -> dict[str, Any]:
    """Plain data and tensors from which `solution_from` rebuilds the solution."""
    last = networks[-1]
    architecture: dict[str, Any] = {"own_module": type(last).__name__}
    if type(last) is SolutionNetwork:
        architecture = {"quadratic": last.features.quadratic, "depth": len(last.layers) - 1}
    return {
        "problem": problem.to_dict(),
        "defaults": defaults.to_dict(),
        "architecture": architecture,
        "networks": [dict(network.state_dict()) for network in networks],
        "handovers": handovers,
        "label": label,
    }


def solution_from(entry: dict[str, Any], problem: Problem, own_network: nn.Module | None = None) -> Solution:
    """The solution in a `solution_entry`, on the CPU."""
    defaults, architecture, networks = Defaults(**entry["defaults"]), entry["architecture"], []
    if "own_module" in architecture and own_network is None:
        raise InputError(
            f"this run trained its own module ({shorten(architecture['own_module'])}), whose code a run folder does "
            "not store; from Python, pass a new instance: pmsm.load(run, network=MyNetwork())"
        )
    for state in entry["networks"]:
        if own_network is not None:
            network = copy.deepcopy(own_network)
        else:
            hidden = [len(state[f"layers.{k}.bias"]) for k in range(architecture["depth"])]
            features = Features(problem.box, problem.time, architecture["quadratic"])
            network = SolutionNetwork(features, hidden, defaults.offset, defaults.scale, Random())
        network.to("cpu", next(t.dtype for t in state.values() if t.is_floating_point())).load_state_dict(state)
        networks.append(network.requires_grad_(False).eval())
    label = {str(key): shorten(value) for key, value in entry["label"].items()}
    return Solution(problem, Piecewise(networks, entry["handovers"]), defaults, label)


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
        return checkpoint
