"""Least squares on the local energy E(x) = Hψ/ψ, which is a constant only for a mode (Umrigar et al., 1988).

Its mean under ψ² is the energy. With the variance σ² and the gap g to the next level, that lies at most σ²/g above the
true one (Temple, 1928), and the mode is off by at most σ/g. The mean itself has the error of its samples.
"""

import copy
import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from lightning_pmsm.errors import TrainingError
from lightning_pmsm.geometry.mixture import Mixture
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.grid.work import WorkAccount
from lightning_pmsm.networks.ground_state import GroundState, Kinetic
from lightning_pmsm.optim.gauss_newton import GaussNewton, assign
from lightning_pmsm.optim.jacobians import DenseJacobian, Workspace
from lightning_pmsm.optim.world import World
from lightning_pmsm.problem.focus import FarWall
from lightning_pmsm.spectra.ground.design import Design
from lightning_pmsm.spectra.ground.gaussians import ends
from lightning_pmsm.spectra.ground.walkers import Walkers
from lightning_pmsm.spectra.refinement import AIM

_ROWS_PER_WEIGHT, _MOMENTUM = 2.5, 0.6
_BLOCK, _LAST_DRAWS, _ROUNDING = 8, 3, 1e-12
_WIDER, _ONE_IN = 1.6, 3
"""One row in so many lies up to that much further out, since the tails would else be free."""
_OUTLYING = 6.0
"""A row counts less beyond so many times the median misfit."""
_SITES_AT_ONCE = 3000
_PER_JET, _PER_FLOP = 3.5e-8, 2e-10
"""Work: of one unit of the network at one site, in one channel; and of an operation in a Gram matrix."""
_CHEAP = 0.14
"""Up to this share of the work is spent on an error below AIM."""
_DEVIATIONS, _FEWEST_SWEEPS = 2.0, 12
"""The stated error holds so many standard errors."""
_NORMALISING, _MOST_KEPT = 12.0, 100
"""This work, in at most so many sweeps, goes to the samples that normalise the mode."""


class Found(NamedTuple):
    """A normalised ground state, another that differs from it by its errors, and what was measured."""

    network: GroundState
    neighbour: GroundState
    energy: float
    error: float
    size: float
    deviation: float
    mode_error: float
    horizon: list[FarWall]
    covers_all: bool


class _Mean(NamedTuple):
    energy: float
    variance: float
    error: float
    samples: Tensor
    is_final: bool


class _Variance:
    """The local energies at fixed points, less their mean, as Gauss-Newton takes them."""

    world = World()

    def __init__(self, training: "Training", x: Tensor) -> None:
        self._potential, self._scale = training.hamiltonian(x), training.unit * math.sqrt(len(x))
        self._parts = [
            Kinetic(training.network, part, training.hamiltonian.factors) for part in x.split(training.chunk)
        ]

    def _centred(self, values: Tensor) -> Tensor:
        """Take the weighted mean off each column, and weigh the rows."""
        return (
            (values - self._weights.square() @ values / self._weights.square().sum())
            * self._weights[:, None]
            / self._scale
        )

    def _residuals(self, kinetic: Tensor) -> Tensor:
        return self._centred((self._potential + kinetic)[:, None])[:, 0]

    def residuals(self) -> Tensor:
        return self._residuals(torch.cat([part.values() for part in self._parts]))

    def linearise(self, room: Workspace) -> tuple[Tensor, DenseJacobian]:
        """Cauchy's weights keep a few far rows from spoiling a step for all the others."""
        kinetic, jacobian = map(torch.cat, zip(*(part.linearised() for part in self._parts), strict=True))
        misfits = ((energies := self._potential + kinetic) - energies.median()).abs()
        self._weights = (1 + (misfits / (_OUTLYING * misfits.median() + 1e-300)).square()).rsqrt()
        self.losses = (residuals := self._residuals(kinetic)).square().sum(0, keepdim=True)
        return residuals, DenseJacobian(self._centred(jacobian), jacobian.shape[1], None)


class Training:
    """It trains until sampling the mean is the cheaper way to the tolerance, and then samples it."""

    def __init__(self, design: Design, random: Random, account: WorkAccount) -> None:
        self.hamiltonian, self._design, self._random, self.account = design.hamiltonian, design, random, account
        self.network, well = GroundState(design.ansatz, random), design.wells[0]
        self.unit = (self.hamiltonian.factors / well.deviations.square()).mean().item()
        weights, (sites, axes) = sum(map(torch.numel, self.network.weights)), self.network.axes.shape
        self.chunk, self._rows = max(_SITES_AT_ONCE // sites, 8), round(_ROWS_PER_WEIGHT * weights)
        self._per_channel = _PER_JET * self._rows * sites * sum(self.network.site.hidden) + 0.008
        self._per_energy, self._per_gram = self._per_channel * (axes + 2), _PER_FLOP * self._rows * weights**2
        lower, upper = ends(self.hamiltonian)
        x = well.centre + well.deviations * random.normal(self._rows, len(lower))
        self._walkers = Walkers(self.network, x.clamp(lower + well.deviations / 4, upper - well.deviations / 4), random)

    def _move(self, adapting: bool = True) -> Tensor:
        self._walkers.move(adapting)
        self.account.spent += self._per_move
        return self._walkers.x

    @property
    def _per_move(self) -> float:
        return 2 * self._per_channel * (self._walkers.leaps + 1)

    def _energies(self, x: Tensor) -> Tensor:
        self.account.spent += self._per_energy
        return self.hamiltonian(x) + torch.cat(
            [Kinetic(self.network, part, self.hamiltonian.factors).values() for part in x.split(self.chunk)]
        )

    def _drawn_rows(self) -> Tensor:
        x, first = self._move().clone(), self._rows // _ONE_IN
        wider = torch.lerp(x.mean(0), x[:first], 1 + (_WIDER - 1) * self._random.uniform(first, 1))
        x[:first] = torch.where(self.network.logarithm(wider).isfinite()[:, None], wider, x[:first])
        return x

    def _block(self, optimizer: GaussNewton) -> None:
        """Take some steps. The last has more rows and no momentum, and so leaves less of their noise."""
        for k in range(_BLOCK):
            draws, is_first = _LAST_DRAWS if k + 1 == _BLOCK else 1, self.account.steps < _BLOCK
            optimizer.param_groups[0].update(momentum=_MOMENTUM * (draws == 1 and not is_first), hasty=is_first)
            objective = _Variance(self, torch.cat([self._drawn_rows() for _ in range(draws)]))
            if not optimizer.step(lambda own=objective: own).isfinite():  # type: ignore[misc]
                raise TrainingError(
                    "the local energy is not finite; look for a potential that is undefined or too singular"
                )
            self.account.spent += draws * (5 * self._per_energy + self._per_gram)
            self.account.steps += 1

    def _tried(self) -> tuple[float, float, Tensor]:
        """Return the variance and the mean of the local energy on new samples, and the weights."""
        energies = torch.cat([self._energies(self._move()) for _ in range(_LAST_DRAWS)])
        return (
            energies.var().nan_to_num(math.inf).item(),
            energies.mean().item(),
            parameters_to_vector(self.network.weights),
        )

    def _gap(self) -> float:
        """Return Feynman's estimate: the energy that it takes to multiply ψ by the best linear function."""
        return 1 / torch.linalg.eigvalsh((self._walkers.x / self.hamiltonian.factors.sqrt()).T.cov())[-1].item()

    def _work_to_sample(self, variance: float, error: float) -> float:
        """Return the work that the mean would take to reach an error."""
        if not (room := error - variance / self._gap()) > 0:
            return math.inf
        return 1.5 * variance * (_DEVIATIONS / room) ** 2 / self._rows * (self._per_move + self._per_energy)

    @torch.no_grad()
    def solved(self, tolerance: float) -> Found:
        """Train and measure. The tolerance refers to the energy, or if that is about zero, to a share of the gap."""
        last = self.network.site.linears[-1].weight
        first, optimizer = last.clone(), GaussNewton(self.network.weights, 1e-2)
        last.zero_()
        for _ in range(_BLOCK):
            self._move()
        best = self._tried()
        last.copy_(first)
        while True:
            size = max(abs(best[1]), 1e-3 * self._gap())
            if self._is_trained(best[0], tolerance * size):
                assign(self.network.weights, best[2])
                mean = self._sampled(tolerance * size, size)
                if mean.is_final:
                    return self._found(mean, size)
                best = (mean.variance, mean.energy, best[2])  # A few samples have missed the errors in its tails.
            self._block(optimizer)
            best = min(best, self._tried(), key=lambda own: own[0])

    def _is_trained(self, variance: float, allowed: float) -> bool:
        spent, limit = self.account.spent, self.account.limit
        tight, loose = (self._work_to_sample(variance, share * allowed) for share in (AIM, 0.4))
        is_late = spent + min(tight, spent) > _CHEAP * limit
        return tight < 0.4 * spent or (is_late and loose < spent / 2) or spent > 0.7 * limit

    def _sampled(self, allowed: float, size: float) -> _Mean:
        """Average along each chain, until that is done or more training is seen to pay.

        The chains are independent, so their spread gives the standard error.
        """
        account, sums, samples = self.account, torch.zeros(2, self._rows, dtype=torch.float64), list[Tensor]()
        fewest = max(min(round(_NORMALISING / (self._per_move + self._per_energy)), _MOST_KEPT), _FEWEST_SWEEPS)
        offset, trained = self._energies(self._walkers.x).mean(), account.spent
        for sweeps in itertools.count(1):
            energies = self._energies(x := self._move(adapting=False)) - offset
            sums, samples = sums + torch.stack([energies, energies.square()]), [*samples[1 - fewest :], x]
            mean, square = (sums.mean(1) / sweeps).tolist()
            bias = (variance := max(square - mean**2, 0.0)) / self._gap()
            error = _DEVIATIONS * sums[0].std().item() / sweeps / math.sqrt(self._rows) + bias + _ROUNDING * size
            is_paying = error > 0.4 * allowed or account.spent < max(_CHEAP * account.limit, 1.4 * trained)
            is_done = error < AIM * allowed or not is_paying or account.spent > account.limit or bias > 0.9 * error
            is_final = (is_done and error < 0.4 * allowed) or self._is_trained(variance / 2, allowed)
            if sweeps >= _FEWEST_SWEEPS and (not is_final or (is_done and sweeps >= fewest)):
                break
        return _Mean(offset.item() + mean, variance, error, torch.cat(samples), is_final)

    def _found(self, mean: _Mean, size: float) -> Found:
        network, (energy, variance, error, x, _), gap = self.network.requires_grad_(False), mean, self._gap()
        network.energy, network.mean, network.covariance = x.new_tensor(energy), x.mean(0), x.T.cov()
        mode_error = math.sqrt(variance) / gap + _DEVIATIONS * self._normalise(x)
        neighbour = copy.deepcopy(network)
        neighbour.energy, neighbour.shift = network.energy + error, network.shift + mode_error
        neighbour.scales = network.scales * (1 + mode_error / math.sqrt(x.shape[1]))
        wells = self._design.wells
        nearest = torch.cdist(
            x / wells[0].deviations, torch.stack([own.centre for own in wells]) / wells[0].deviations
        ).argmin(1)
        covers_all = bool((torch.bincount(nearest, minlength=len(wells)) > 0.01 * len(x)).all())
        return Found(
            network,
            neighbour,
            energy,
            error,
            size,
            variance**0.5,
            mode_error,
            self._horizon(x),
            covers_all,
        )

    def _normalise(self, x: Tensor) -> float:
        """Set the shift by a bridge to a Gaussian q: ∫ψ² = <√(ψ²/q)>_q / <√(q/ψ²)>_ψ² (Meng and Wong, 1996).

        Return its error. Where ψ² is itself about Gaussian, that q is the network's own, which leaves no noise.
        """
        network, (matrix, linear), found = self.network, self.network.gaussian(), []
        bridges = [network.gaussians_at(None)]
        if torch.linalg.eigvalsh(matrix)[0] > 1e-3:
            mean, covariance = torch.linalg.solve(matrix, linear), torch.linalg.inv(2 * matrix)
            bridges.append(
                Mixture(
                    mean.new_ones(1),
                    (network.centre + network.scales * mean)[None],
                    (covariance * network.scales.outer(network.scales))[None],
                )
            )
        for bridge in bridges:
            draws = bridge.means + self._random.normal(*x.shape) @ torch.linalg.cholesky(bridge.covariances[0]).T
            logs = [
                torch.cat([*map(network.logarithm, z.split(self.chunk))]).nan_to_num(-math.inf)
                - bridge.log_density(z) / 2
                for z in (draws, x)
            ]
            above, below = (logs[0] - (middle := logs[1].median())).exp(), (middle - logs[1]).exp()
            error = math.hypot(*(own.std() / own.mean() / math.sqrt(len(x)) for own in (above, below)))
            found.append((error, middle + (above.mean() / below.mean()).log() / 2))
        error, half_logarithm = min(found, key=lambda pair: pair[0])
        network.shift = network.shift - half_logarithm
        return error

    def _horizon(self, x: Tensor) -> list[FarWall]:
        """Figures show as far as the samples reach, and integrals end twice as far out."""
        mean, reach = x.mean(0), (x - x.mean(0)).abs().amax(0)
        return [
            FarWall((a, side), (mean[a] + (4 * side - 2) * reach[a]).item(), 1.1 * reach[a].item())
            for a, side in self.hamiltonian.problem.infinite
        ]
