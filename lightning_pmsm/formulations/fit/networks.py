"""The networks for a problem with unknowns."""

from typing import cast

from lightning_pmsm.analysis.unknowns import guess_at
from lightning_pmsm.formulations.families import TanhNetworks, tanh_parameters
from lightning_pmsm.geometry.axes import Span
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.features import Features
from lightning_pmsm.networks.fitted import Constants, FittedNetwork
from lightning_pmsm.networks.mlp import SolutionNetwork
from lightning_pmsm.problem.unknowns import Unknown

_FUNCTION_DEPTH = 2
"""An unknown function's network has so many hidden layers, as wide as those of the fields."""
_POINTS = 1000


class FittedNetworks(TanhNetworks):
    """The fields' network with further parts for the unknowns, which start at their guesses."""

    def _features(self, unknown: Unknown) -> Features:
        return Features(self.problem.box, self.problem.span, self.settings.network.quadratic, along=unknown.axes)

    @property
    def _first_width(self) -> int:
        """An unknown function does not start small, since what it then fails to explain would pass for noise."""
        functions = any(unknown.axes for unknown in self.problem.unknowns)
        return self.settings.network.width if functions else super()._first_width

    def _parameters(self, inputs: int, width: int) -> int:
        unknowns = self.problem.unknowns
        counts = (tanh_parameters(len(self._features(u)), width, _FUNCTION_DEPTH, 1) if u.axes else 1 for u in unknowns)
        return super()._parameters(inputs, width) + sum(counts)

    def new(self, span: Span | None, level: int, random: Random) -> FittedNetwork:
        problem, offset, scale = self.problem, self.guess.scales.offset, self.guess.scales.scale
        networks = [cast(SolutionNetwork, super().new(span, level, random))]
        hidden = [self.sizes[level].width] * _FUNCTION_DEPTH
        for k, unknown in enumerate(
            (unknown for unknown in problem.unknowns if unknown.axes), len(problem.real_fields)
        ):
            networks.append(
                SolutionNetwork(self._features(unknown), hidden, offset[k : k + 1], scale[k : k + 1], random)
            )
            points = problem.box.points(_POINTS, problem.span, random)
            networks[-1].fit_last_layer(points, guess_at(problem, unknown, points)[:, None])
        guesses, sizes = (random.template.new_tensor(values[len(problem.real_outputs) :]) for values in (offset, scale))
        return FittedNetwork(networks, Constants(guesses, sizes) if len(guesses) else None)
