"""The result of a calibration, as users hold it."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from lightning_pmsm.errors import InputError, shorten
from lightning_pmsm.estimation.bars import refutes
from lightning_pmsm.estimation.wording import in_words
from lightning_pmsm.outputs.calibration import Draws, calibrated
from lightning_pmsm.outputs.errors import Measurer
from lightning_pmsm.outputs.likelihood import Channel, Posterior
from lightning_pmsm.problem.outputs.functionals import Sensor
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.problem.ranges import Range

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MIXED, _FEWEST_EFFECTIVE, _MOST_DIVERGENT = 1.05, 100, 0.01
_PRESSED = 0.2
"""A posterior is pressed against an end if that is within this share of its deviation from its 5% quantile."""
_INFORMED = 0.5
"""Data say something of a range if its deviation falls to this share of the prior's."""


class Calibration(dict[str, dict[str, Any]]):
    """For each range, the posterior's mean as `value`, its `std`, its 90% `interval` and its `draws`."""

    def __init__(self, draws: Draws, counts: Mapping[str, int], problem: Problem) -> None:
        super().__init__()
        self._name, self._units = problem.name, problem.conventions.units
        for name, values in draws.values.items():
            self[name] = {
                "value": values.mean().item(),
                "std": values.std().item(),
                "interval": np.quantile(values.numpy(), [0.05, 0.95]).tolist(),
                "solver_std": draws.solver_deviations[name],
                "r_hat": draws.r_hat[name],
                "effective_draws": draws.effective[name],
                "draws": values.numpy(),
            }
        doubts = [*_of_the_chains(draws), *_of_the_fit(draws, counts), *self._of_the_ranges(draws.ranges)]
        self.diagnostics: dict[str, Any] = {
            "divergences": draws.divergences,
            "misfit": dict(draws.noise),
            "doubts": doubts,
        }
        """The count of divergent transitions, each sensor's root mean square misfit, and any doubts in words."""

    def _of_the_ranges(self, ranges: Sequence[Range]) -> Iterator[str]:
        for entry in ranges:
            found = self[entry.name]
            prior = entry.quantiles(torch.linspace(0, 1, 201, dtype=torch.float64)[1:-1]).std().item()
            gap = min(found["interval"][0] - entry.lower, entry.upper - found["interval"][1])
            if found["std"] < _INFORMED * prior and gap < _PRESSED * found["std"]:
                yield f"{entry.name} is pressed against an end of its range; widen the range, and solve again"
            if found["solver_std"] > _INFORMED * found["std"]:
                yield f"much of the deviation of {entry.name} is the solver's; refine the run with a smaller tolerance"

    def plot(self) -> "Figure":
        """Draw the corner plot: each range's histogram, and the draws of each pair."""
        from lightning_pmsm.results.figures.drawing import with_units
        from lightning_pmsm.results.figures.ranges import corner_figure

        return with_units(corner_figure(self, self._name), self._units)


def _of_the_chains(draws: Draws) -> Iterator[str]:
    count = len(next(iter(draws.values.values())))
    if draws.rival:
        yield f"another setting fits about as well, {in_words(draws.rival)}; narrow the ranges, or measure more"
    elif not max(draws.r_hat.values()) <= _MIXED or min(draws.effective.values()) < min(_FEWEST_EFFECTIVE, count / 10):
        yield "the chains have not mixed well; take more draws, or fix a range that only acts together with another"
    if draws.divergences > _MOST_DIVERGENT * count:
        yield f"{draws.divergences} transitions diverged, so the draws may miss a narrow part of the posterior"


def _of_the_fit(draws: Draws, counts: Mapping[str, int]) -> Iterator[str]:
    for name, expected in draws.expected_noise.items():
        if refutes(draws.noise[name], expected, counts[name]):
            yield (
                f"{shorten(name)} is off by {draws.noise[name] / expected:.2g} times its noise, so the misfit is taken "
                "as its noise; check the equations, the ranges and that noise"
            )


def calibration_of(
    ranges: Sequence[Range],
    held: Mapping[str, float],
    sensors: Sequence[Sensor],
    measurers: Sequence[Measurer],
    draws: int,
    seed: int,
) -> Calibration:
    """Calibrate the ranges, and warn of any doubts."""
    for sensor in sensors:
        if sensor.noise is None and len(sensor.values) <= len(ranges) + 1:
            raise InputError(
                f"{shorten(sensor.name)} has too few measurements to tell its noise; give it, as in "
                f"{{file: ..., noise: {{{shorten(sensor.name)}: 0.1}}}}"
            )
    channels = [
        Channel(s, measurer, torch.arange(len(s.values))) for s, measurer in zip(sensors, measurers, strict=True)
    ]
    with torch.device("cpu"):
        found = calibrated(Posterior(ranges, held, channels), draws, seed)
    calibration = Calibration(found, {sensor.name: len(sensor.values) for sensor in sensors}, measurers[0].problem)
    for doubt in calibration.diagnostics["doubts"]:
        warnings.warn(doubt, stacklevel=3)
    return calibration
