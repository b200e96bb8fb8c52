"""The end of a run: the resources that it has used, and the lines that it prints."""

from collections.abc import Mapping
from typing import Any

import torch

from lightning_pmsm import __version__
from lightning_pmsm.estimation.wording import (
    describe_fit,
    describe_grid,
    describe_outputs,
    describe_spectrum,
    describe_verdict,
)
from lightning_pmsm.memory import peak_memory
from lightning_pmsm.results.folder import RunFolder

_LABEL_ORDER = ("experiment", "method", "sampler", "samples", "network", "span", "optimizer", "budget", "schedule")


def resources(wall_seconds: float) -> dict[str, Any]:
    """Return what the run has used, for summary.json."""
    return {
        "threads": torch.get_num_threads(),
        "wall_seconds": wall_seconds,
        "peak_memory_gib": peak_memory() / 2**30,
        "version": __version__,
    }


def describe(summary: dict[str, Any], label: Mapping[str, str], folder: RunFolder) -> str:
    """Return the closing summary."""
    ran = " ".join(f"{key}={label[key]}" for key in dict.fromkeys([*_LABEL_ORDER, *label]) if key in label)
    lines = [
        f"problem    {summary['problem']}",
        f"ran        {ran}",
        f"took       {summary['wall_seconds']:.0f} s, {summary['steps']:,} steps, {summary['peak_memory_gib']:.2f} GiB",
        *describe_grid(summary),
    ]
    if summary["networks"]:
        lines += [
            f"networks   {summary['networks']}, the last with {summary['parameters']:,} parameters",
            f"residuals  {', '.join(f'{name} {value:.1e}' for name, value in summary['held_out_residuals'].items())}",
        ]
    if "rel_l2" in summary:
        where = "" if summary["rel_l2_points"] == "uniform" else " (near the structure, which uniform points miss)"
        lines.append(f"error      relative L2 {summary['rel_l2']:.2e}{where}, Linf {summary['linf']:.2e}")
    lines += [
        *describe_fit(summary),
        *describe_spectrum(summary),
        *describe_outputs(summary),
        *describe_verdict(summary["verdict"]),
        f"run folder {folder.path}",
    ]
    return "\n".join(lines)
