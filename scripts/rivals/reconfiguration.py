"""A ground state by variational Monte Carlo with stochastic reconfiguration (Sorella, 1998).

    PYTHONPATH=scripts python -m rivals.reconfiguration FILE SECONDS SEED [RATE SHIFT]

It has our network, start, sampler and number of chains, so only the step differs: δθ = -rate (S + shift)⁻¹ <O (E - Ē)>,
where O = ∂ log ψ / ∂θ and S is its covariance. The last quarter of the time samples the energy.
"""

import json
import sys
import time

import torch
from torch.nn.utils import parameters_to_vector

import lightning_pmsm as pmsm
from lightning_pmsm.geometry.random import Random
from lightning_pmsm.memory import keep_freed_memory
from lightning_pmsm.networks.ground_state import GroundState, Kinetic
from lightning_pmsm.optim.gauss_newton import assign
from lightning_pmsm.spectra.ground.design import design_of
from lightning_pmsm.spectra.ground.walkers import Walkers
from lightning_pmsm.symbolic.basis import Basis

RATE, SHIFT = 0.1, 1e-7
"""The best of six pairs that were tried on the chain: rates from 0.05 to 0.17, and shifts from 1e-9 to 1e-4."""


def slopes_in_weights(network: GroundState, x: torch.Tensor) -> torch.Tensor:
    jets = network.site.jets_from(network.inputs(x)[None], Basis())
    by_sites = jets.summed_jacobian(torch.ones_like(jets.evaluate(record=True)), len(x))
    y, (a, b) = (x - network.centre) / network.scales, network.pairs.T
    return torch.cat([by_sites, -y[:, a] * y[:, b], y], 1)


@torch.no_grad()
def solved(path: str, seconds: float, seed: int, rate: float = RATE, shift: float = SHIFT) -> dict[str, float]:
    keep_freed_memory()
    start, (hamiltonian, ansatz, (well, *_)) = time.perf_counter(), design_of(pmsm.Problem.from_file(path))
    network = GroundState(ansatz, random := Random(seed))
    size = len(parameters_to_vector(network.weights))
    walkers = Walkers(
        network, well.centre + well.deviations * random.normal(round(2.5 * size), len(well.centre)), random
    )

    def energies(adapting: bool) -> torch.Tensor:
        walkers.move(adapting)
        kinetic = [Kinetic(network, part, hamiltonian.factors).values() for part in walkers.x.split(200)]
        return hamiltonian(walkers.x) + torch.cat(kinetic)

    while time.perf_counter() - start < 0.75 * seconds:
        local, slopes = energies(True), slopes_in_weights(network, walkers.x)
        slopes = (slopes - slopes.mean(0)) / len(slopes) ** 0.5
        misfits = (local - local.mean()).clamp(-5 * local.std(), 5 * local.std()) / len(slopes) ** 0.5
        step = torch.linalg.solve(slopes.T @ slopes + (shift + 1e-2 * local.var()) * torch.eye(size), misfits @ slopes)
        assign(network.weights, parameters_to_vector(network.weights) - rate * step)
    sweeps = [energies(False)]
    while time.perf_counter() - start < seconds:
        sweeps.append(energies(False))
    local = torch.stack(sweeps)
    spread = local.mean(0).std().item() / local.shape[1] ** 0.5
    return {"energy": local.mean().item(), "standard_error": spread, "local_energy_deviation": local.std().item()}


if __name__ == "__main__":
    print(json.dumps(solved(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]), *map(float, sys.argv[4:]))))
