"""Where the rows lie."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor, nn

from lightning_pmsm.analysis.features import features_of
from lightning_pmsm.estimation.review import searched_sources
from lightning_pmsm.formulations.parts.base import Part
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.piecewise import Piecewise
from lightning_pmsm.sampling.rows import RowSource, Window
from lightning_pmsm.sampling.seeds import initial_seeds
from lightning_pmsm.sampling.trajectories import Trajectories

_SEARCH_CHAINS = 200


class Placement(Part):
    """Rows on samples that start by Hamiltonian Monte Carlo, and are carried by the learned velocity."""

    learns_velocity: ClassVar[bool] = True
    """Whether the potential is trained to move the samples."""

    def place_samples(self, trajectories: Trajectories, seeds: int, random: Random, burn_in: int) -> Tensor:
        """Put the particles on the first slice, and return so many more positions for the initial condition."""
        particles, monitor = trajectories.x.shape[1], self.guess.scales.monitor_for(self.problem)
        with torch.device("cpu"):
            positions = initial_seeds(self.problem, monitor, seeds + particles, random, burn_in)
        first, trajectories.x[0] = positions.to(trajectories.x).split([seeds, particles])
        return first

    def fill_paths(self, trajectories: Trajectories) -> None:
        """Put the particles on all slices of a new time axis, if their paths are known in advance."""

    def row_source(self, window: Window) -> Window:
        """Return the source of the rows on some slices."""
        return replace(window, features=features_of(self.problem).placed)

    def sources_for_review(self, networks: Piecewise, random: Random) -> Iterator[tuple[nn.Module, RowSource]]:
        """Yield a copy of each finished network whose parameters can vary, with rows that find its structure."""
        return searched_sources(self.problem, self.guess, networks, _SEARCH_CHAINS, random)
