"""What sensors would read at any setting of the ranges, and how likely that makes their measurements."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import scipy.linalg
import torch
from torch import Tensor

from lightning_pmsm.outputs.errors import Measurer
from lightning_pmsm.outputs.places import Places
from lightning_pmsm.outputs.study import drawn_settings
from lightning_pmsm.problem.outputs.functionals import Sensor
from lightning_pmsm.problem.ranges import Range

_STEP = 1e-5
_SHORT, _RESOLVED = 30, 1e-2
"""A longer series is stood for by as many of its rows as give the whole to this share of one row's noise."""


@dataclass(frozen=True)
class Channel:
    """A sensor with the solution's answer to it."""

    sensor: Sensor
    measurer: Measurer
    rows: Tensor
    """The rows at which the solution is evaluated."""
    spread: Tensor | None = None
    """If those are not all, the matrix that gives all readings from theirs."""
    solver_variance: float = 0.0

    def places(self, settings: Mapping[str, Tensor]) -> Places:
        """Return the places of the rows at each setting in turn. A range that the table gives keeps its values."""
        count = len(next(iter(settings.values())))
        values = {name: column.repeat_interleave(len(self.rows)) for name, column in settings.items()}
        values |= {name: column[self.rows].repeat(count) for name, column in self.sensor.places.items()}
        return Places(count * len(self.rows), values)

    def readings(self, settings: Mapping[str, Tensor]) -> Tensor:
        """Return what the sensor reads (settings, measurements)."""
        values = self.measurer.values(self.places(settings)).view(-1, len(self.rows))
        return values if self.spread is None else values @ self.spread

    def thinned(self, snapshots: Tensor, noise: float) -> "Channel":
        """Keep the few rows from which all these readings follow (Drmač and Gugercin's Q-DEIM, 2016), if there are."""
        if snapshots.shape[1] <= _SHORT or not snapshots.isfinite().all():
            return self
        _, sizes, shapes = torch.linalg.svd(snapshots, full_matrices=False)
        rank = max(int((sizes > _RESOLVED * noise * len(snapshots) ** 0.5).sum()), 1)
        if rank > min(len(snapshots) // 2, snapshots.shape[1] // 2):
            return self
        rows = torch.from_numpy(scipy.linalg.qr(shapes[:rank].numpy(), mode="r", pivoting=True)[1][:rank]).long()
        return replace(self, rows=rows, spread=torch.linalg.solve(shapes[:rank, rows], shapes[:rank]))

    def variances(self, squares: Tensor) -> Tensor:
        """Return the variance of a measurement, given sums of squared misfits. They tell it if no noise is given."""
        if self.sensor.noise is not None:
            return torch.full_like(squares, self.sensor.noise**2 + self.solver_variance)
        return squares / len(self.sensor.values) + self.solver_variance + 1e-300

    def energies(self, squares: Tensor) -> Tensor:
        """Return the negative log likelihood. An unknown noise is integrated out under Jeffreys' prior."""
        if self.sensor.noise is not None:
            return squares / self.variances(squares) / 2
        return len(self.sensor.values) / 2 * self.variances(squares).log()


@dataclass(frozen=True)
class Posterior:
    """The posterior of the ranges, in coordinates z in which their prior is the standard normal distribution."""

    ranges: Sequence[Range]
    held: Mapping[str, float]
    channels: Sequence[Channel]

    def settings(self, z: Tensor) -> dict[str, Tensor]:
        """Return the settings for rows of z."""
        fixed = {name: torch.full_like(z[:, 0], value) for name, value in self.held.items()}
        return fixed | drawn_settings(self.ranges, torch.special.ndtr(z))

    def misfits(self, z: Tensor) -> list[Tensor]:
        """Return each sensor's readings less its measurements (settings, measurements)."""
        settings = self.settings(z)
        return [channel.readings(settings) - channel.sensor.values for channel in self.channels]

    def energies(self, z: Tensor, misfits: Sequence[Tensor]) -> Tensor:
        """Return the negative log density, which is infinite where a reading is undefined."""
        parts = (c.energies(misfit.square().sum(1)) for c, misfit in zip(self.channels, misfits, strict=True))
        return sum(parts, z.square().sum(1) / 2).nan_to_num(torch.inf, torch.inf)

    def linearised(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the energies (S,), and in units of the noise the misfits (S, n), their slopes (S, k, n) and the unit.

        The slopes are differences, since a reading may be any output.
        """
        nudges = torch.cat([torch.zeros_like(z[:1]), _STEP * torch.eye(z.shape[1]).to(z)])
        around = [m.unflatten(0, (len(z), -1)) for m in self.misfits((z[:, None] + nudges).flatten(0, 1))]
        misfits, pairs = [m[:, 0] for m in around], zip(self.channels, around, strict=True)
        units = torch.cat([c.variances(m[:, :1].square().sum(2)).sqrt().expand_as(m[:, 0]) for c, m in pairs], 1)
        scaled = (torch.cat(around, 2) / units[:, None]).nan_to_num(0, 0, 0)
        return self.energies(z, misfits), scaled[:, 0], (scaled[:, 1:] - scaled[:, :1]) / _STEP, units
