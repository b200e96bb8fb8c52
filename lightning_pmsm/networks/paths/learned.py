"""Learned sums: one small network φ is applied at every site, and its values are added up before the core sees them.

    s(x, t) = Σ_i φ(y_i, m_i) / √S,     u = base + gain · (shift + core(inputs, s) + s_1)

y_i is the window of site i: its own variable, those that the equation couples it to, and the time. Its marks m_i tell
it from sites with other coefficients. So the weights do not grow with the S sites (Zaheer et al., 2017).
"""

import copy
import itertools
from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from lightning_pmsm.geometry.axes import Span, duration_of
from lightning_pmsm.geometry.box import Box
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.networks.approximation import StateDict, part_of
from lightning_pmsm.networks.features import Features, Inputs
from lightning_pmsm.networks.jets.forward import CorrectedJets, ForwardJets
from lightning_pmsm.networks.jets.interface import Jets, parameter_count
from lightning_pmsm.networks.mlp import CorrectedNetwork, SolutionNetwork
from lightning_pmsm.networks.paths.frames import AxisFrame, Frame, basis_of, root_of
from lightning_pmsm.networks.paths.network import INPUTS, PathNetwork, cube
from lightning_pmsm.networks.paths.shapes import Recipe
from lightning_pmsm.networks.paths.sums import Diffusion, Jet
from lightning_pmsm.symbolic.basis import Basis

SUMS, SITE_DEPTH = 4, 3
_FIRST_SHARE = 0.3
"""New sums start this much smaller than a network's usual outputs."""
_EARLIEST = 1e-3
_VALUES_AT_ONCE = 400_000


class Sites(NamedTuple):
    """The window of each site is forms (S, w, columns) · point + offsets (S, w), with `root_of_age` for the time.

    Its `marks` are (S, m).
    """

    forms: Tensor
    offsets: Tensor
    marks: Tensor

    @property
    def inputs(self) -> int:
        return self.offsets.shape[1] + self.marks.shape[1]


class SumsNetwork(PathNetwork):
    """A network without walls whose core has learned sums among its inputs."""

    forms: Tensor
    offsets: Tensor
    marks: Tensor
    learns_sums = True

    def __init__(self, recipe: Recipe, core: SolutionNetwork, sites: Sites, site: SolutionNetwork) -> None:
        super().__init__(recipe, site)
        del self.core  # The core's parameters are to come last.
        self.site, self.core = site, core
        for name, tensor in sites._asdict().items():
            self.register_buffer(name, tensor.clone())

    @staticmethod
    @torch.no_grad()
    def around(network: PathNetwork, sites: Sites, random: Random) -> "SumsNetwork":
        """Give a network learned sums. They start with no weight, so its function stays."""
        core, hidden = copy.deepcopy(network.core), network.core.hidden[:1] * SITE_DEPTH
        core.features = Features(cube(len(core.features) + SUMS), None, quadratic=False)
        core.linears[0].weight = nn.Parameter(nn.functional.pad(core.linears[0].weight, (0, SUMS)))
        core.linears[0].in_features += SUMS
        features = Features(cube(sites.inputs), None, quadratic=False)
        site = SolutionNetwork(features, hidden, [0.0] * SUMS, [len(sites.forms) ** -0.5] * SUMS, random)
        site.reshape_start(1.0, None, random)
        site.linears[-1].weight *= _FIRST_SHARE
        site.linears[-1].weight[0] = 0
        network = SumsNetwork(network.shapes.recipe, core, sites, site)
        site.linears[-1].bias[:] = -(
            site(nn.functional.pad(sites.marks, (sites.offsets.shape[1], 0))).mean(0) / site.scale
        )
        return network

    def root_of_age(self, points: Tensor) -> Tensor:
        """Return the time (n, 1) as the sites see it, from zero to one. The most happens near the data."""
        start, end = self.shapes.recipe.span
        return ((points[:, -1:] - start) / (end - start) + _EARLIEST).clamp_min(_EARLIEST / 2).sqrt()

    def windows(self, points: Tensor) -> Tensor:
        """Return the inputs (n S, w + m) of the site network."""
        points = torch.cat([points[:, :-1], self.root_of_age(points)], 1)
        variables = nn.functional.linear(points, self.forms.flatten(0, 1), self.offsets.flatten())
        marks = self.marks.expand(points.shape[0], -1, -1)
        return torch.cat([variables.unflatten(1, self.offsets.shape), marks], 2).flatten(0, 1)

    def _learned(self, points: Tensor, inputs: Tensor) -> Tensor:
        windows, count = self.windows(points), len(self.forms)
        sums = self.site(windows).unflatten(0, (-1, count)).sum(1)
        if not isinstance(self.core, CorrectedNetwork):
            return self.core(torch.cat([inputs, sums], 1)) + sums[:, :1]
        plain = SolutionNetwork.forward(self.site, windows).unflatten(0, (-1, count)).sum(1)
        return self.core(torch.cat([inputs, plain], 1), torch.cat([0 * inputs, sums - plain], 1)) + sums[:, :1]

    def _value_jets(self, points: Tensor, inputs: Tensor) -> Jets:
        return _JetsThroughSums(self, points, inputs[None], None)

    def framed(self, points: Tensor, shapes: Jet, diffusion: Diffusion) -> tuple[Jets, Frame]:
        lengths = self.forms.abs().amax((0, 1)).reciprocal().nan_to_num(posinf=0)
        frame = AxisFrame(diffusion, lengths.where(lengths > 0, lengths.max()), duration_of(self.shapes.recipe.span))
        slopes = (shapes.gradients[:, INPUTS] * frame.steps[:, None]).permute(2, 0, 1)
        fixed = torch.cat([shapes.values[None, :, INPUTS], slopes, shapes.curvatures[None, :, INPUTS]])
        return _JetsThroughSums(self, points, fixed, frame), frame

    def chunk_size(self, points: Tensor, basis: Basis) -> int:
        room = _VALUES_AT_ONCE * (1 if points.device.type == "cpu" else 64)
        return max(room // (self.offsets.numel() * self.site.hidden[0]), 64)

    def _with(self, site: SolutionNetwork, network: PathNetwork) -> "SumsNetwork":
        cast(SumsNetwork, network).site = site
        return cast(SumsNetwork, network)

    def corrected(self) -> "SumsNetwork":
        return self._with(self.site.corrected(), super().corrected())

    def varying(self) -> "SumsNetwork":
        return self._with(cast(SolutionNetwork, self.site.varying()), super().varying())

    def grown(self, span: Span | None, width: int, inputs: Inputs, random: Random, continued: bool) -> "SumsNetwork":
        site = self.site.grown(None, width, Inputs(), random, False)
        return self._with(site, super().grown(span, width, inputs, random, continued))

    @classmethod
    def restored(cls, box: Box, quadratic: bool, state: StateDict) -> "SumsNetwork | None":
        if "forms" not in state:
            return None
        recipe, sites = Recipe.from_tensor(state["saved_recipe"]), Sites(*(state[name] for name in Sites._fields))
        core = SolutionNetwork.restored(cube(len(recipe.formulas[INPUTS]) + SUMS), False, part_of(state, "core"))
        site = SolutionNetwork.restored(cube(sites.inputs), False, part_of(state, "site"))
        network = SumsNetwork(recipe, core, sites, site)
        network.shift.copy_(state["shift"])
        return network


class _JetsThroughSums:
    """The jets of core + s_1, given those (C, n, I) of the `fixed` inputs: values alone, or along a frame.

    The sites' own jets are along their windows' few directions, and are turned into the frame's as they are added.
    """

    def __init__(self, network: SumsNetwork, points: Tensor, fixed: Tensor, frame: AxisFrame | None) -> None:
        self._network, self._fixed, self._frame = network, fixed, frame
        self._shape, inputs = (len(points), len(network.forms)), network.windows(points)[None]
        self._basis, own = Basis(), Basis()
        if frame:
            duration, age = duration_of(network.shapes.recipe.span), network.root_of_age(points)
            self._steps = frame.steps * nn.functional.pad(1 / (2 * duration * age), (points.shape[1] - 1, 0), value=1)
            forms, width = network.forms, network.forms.shape[1]
            crossed = torch.einsum("nc,swvc->nswv", frame.steps.square(), forms[:, :, None] * forms[:, None])
            root = root_of(crossed, duration)
            self._inverse = torch.linalg.solve_triangular(root, torch.eye(width).to(root).expand_as(root), upper=False)
            inputs = nn.functional.pad(inputs, (0, 0, 0, 0, 0, width + 1))
            inputs[1:-1].unflatten(1, self._shape)[..., :width] = root.permute(3, 0, 1, 2)
            self._basis, own = basis_of(points.shape[1]), basis_of(width)
        site, self._plain = network.site, None
        self._sites = site.jets_from(inputs, own)
        if isinstance(site, CorrectedNetwork):
            self._plain = self._summed(SolutionNetwork.jets_from(site, inputs, own).evaluate())

    def _summed(self, jets: Tensor) -> Tensor:
        """Turn the sites' jets (c, n S, K) into those (C, n, K) of the sums."""
        jets = jets.unflatten(1, self._shape)
        if not self._frame:
            return jets.sum(2)
        in_windows = torch.einsum("nsjw,jnsk->nksw", self._inverse, jets[1:-1])
        slopes = (in_windows.flatten(2) @ self._network.forms.flatten(0, 1)) * self._steps[:, None]
        return torch.cat([jets[:1].sum(2), slopes.permute(2, 0, 1), jets[-1:].sum(2)])

    def _spread(self, adjoint: Tensor) -> Tensor:
        """This is the transpose of `_summed`."""
        each = adjoint[:, :, None].expand(-1, *self._shape, -1)
        if self._frame:
            in_axes = adjoint[1:-1].permute(1, 2, 0) * self._steps[:, None]
            in_windows = (in_axes @ self._network.forms.flatten(0, 1).T).unflatten(2, self._network.offsets.shape)
            each = torch.cat([each[:1], torch.einsum("nsjw,nksw->jnsk", self._inverse, in_windows), each[-1:]])
        return each.flatten(1, 2)

    def evaluate(self, record: bool = False) -> Tensor:
        sums = self._summed(self._sites.evaluate(record))
        plain = sums if self._plain is None else self._plain
        self._core: ForwardJets = self._network.core.jets_from(torch.cat([self._fixed, plain], 2), self._basis)
        if isinstance(self._core, CorrectedJets):
            self._core.change_inputs(torch.cat([0 * self._fixed, sums - plain], 2))
        return self._core.evaluate(record) + sums[:, :, :1]

    def _at_sites(self, adjoint: Tensor) -> Tensor:
        in_sums = self._core.in_inputs(adjoint)[:, :, -SUMS:]
        in_sums[:, :, :1] += adjoint
        return self._spread(in_sums)

    def gradient(self, adjoint: Tensor) -> Tensor:
        return torch.cat([self._sites.gradient(self._at_sites(adjoint)), self._core.gradient(adjoint)])

    def jacobian(self, adjoint: Tensor, out: Tensor) -> None:
        first = parameter_count(self._network.site)
        out[:, :first] = self._sites.summed_jacobian(self._at_sites(adjoint), len(out))
        self._core.jacobian(adjoint, out[:, first:])

    def forget(self) -> None:
        self._sites.forget()
        self._core.forget()


def sums_parameters(sites: Sites, width: int) -> int:
    """Count the parameters that learned sums add to a core of this width."""
    sizes: Sequence[int] = [sites.inputs, *[width] * SITE_DEPTH, SUMS]
    return SUMS * width + sum((a + 1) * b for a, b in itertools.pairwise(sizes))
