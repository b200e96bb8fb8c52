"""Making the networks for a piece of time: new ones, or from a trained one."""

import copy
from dataclasses import dataclass

from torch import nn

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.control.defaults import Defaults
from lightning_pmsm.control.density import DensityCapacity, density_of, frames_on
from lightning_pmsm.control.jumps import Jumps
from lightning_pmsm.control.unknowns import fitted_network, refitted
from lightning_pmsm.networks import reshaping
from lightning_pmsm.networks.density import DensityNetwork
from lightning_pmsm.networks.features import Features
from lightning_pmsm.networks.fitted import FittedNetwork, of_the_fields
from lightning_pmsm.networks.mlp import SolutionNetwork
from lightning_pmsm.networks.potential import PotentialNetwork
from lightning_pmsm.problem.domain import Random
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.training.planning import Planner

Span = tuple[float, float]


@dataclass(frozen=True)
class NetworkBuilder:
    """Networks are made on the CPU. A `key` names the random stream of the new weights.

    There is a planner only under error control.
    """

    posed: Problem
    solved: Problem
    settings: Settings
    defaults: Defaults
    planner: Planner | None

    def new(self, span: Span, key: int, level: int = 0) -> nn.Module:
        """An untrained solution network."""
        problem, defaults, planner = self.solved, self.defaults, self.planner
        shape, random = self.settings.network, Random(self.settings.seed, "network", key)
        width, waves, _ = planner.sizes[level] if planner else (shape.width, (), 0)
        if planner and isinstance(planner.capacity, DensityCapacity):
            return planner.capacity.network(span, width, random)
        formulas = planner.formulas(span) if planner else (defaults.jumps or Jumps()).kinks
        features = Features(problem.box, span, shape.quadratic, waves, formulas, bool(planner and defaults.directions))
        offset, scale = (values[: len(problem.fields)] for values in (defaults.offset, defaults.scale))
        network = SolutionNetwork(features, [width] * shape.depth, offset, scale, random)
        network.reshape_start(shape.input_gain, shape.time_gain, random if shape.scattered else None)
        return fitted_network(problem, network, defaults, random) if problem.unknowns else network

    def following(self, source: nn.Module, span: Span, key: int, level: int, same_start: bool) -> nn.Module:
        """One that starts from a trained network: of the piece before, or with `same_start` of an earlier attempt."""
        assert self.planner is not None
        source = copy.deepcopy(source).cpu()
        (width, waves, _), random = self.planner.sizes[level], Random(self.settings.seed, "network", key)
        if isinstance(source, DensityNetwork):
            return reshaping.reframed(source, frames_on(density_of(self.posed).ensemble, span), width, random)
        fields, reshape = of_the_fields(source), reshaping.enlarged if same_start else reshaping.continued
        assert isinstance(fields, SolutionNetwork)
        fields = reshape(fields, span, width, waves, random, self.planner.formulas(span))
        return refitted(source, fields, random) if isinstance(source, FittedNetwork) else fields

    def potential(self, span: Span, key: int) -> PotentialNetwork:
        """An untrained potential."""
        random = Random(self.settings.seed, "potential", key)
        return PotentialNetwork(self.solved.box, span, self.settings.network.potential_width, random)
