"""Rebuilding any built-in network from its saved state."""

from lightning_pmsm.geometry.box import Box
from lightning_pmsm.networks.approximation import Approximation, StateDict
from lightning_pmsm.networks.carried import CarriedDensity
from lightning_pmsm.networks.density import DensityNetwork
from lightning_pmsm.networks.grid_function import GridFunction
from lightning_pmsm.networks.ground_state import GroundState
from lightning_pmsm.networks.joined import JoinedNetworks
from lightning_pmsm.networks.local import LocalNetworks
from lightning_pmsm.networks.mlp import SolutionNetwork
from lightning_pmsm.networks.modes import SplineModes
from lightning_pmsm.networks.paths.learned import SumsNetwork
from lightning_pmsm.networks.paths.network import PathNetwork

CLASSES: list[type[Approximation]] = [
    SplineModes,
    GroundState,
    GridFunction,
    SumsNetwork,
    PathNetwork,
    LocalNetworks,
    JoinedNetworks,
    CarriedDensity,
    DensityNetwork,
    SolutionNetwork,
]
"""Each is asked in turn whether a state is its own. The last one takes any."""


def restored(box: Box, quadratic: bool, state: StateDict) -> Approximation:
    """Rebuild the network that has this state_dict, on the CPU."""
    on_cpu = {key: value.cpu() for key, value in state.items()}
    return next(network for kind in CLASSES if (network := kind.restored(box, quadratic, on_cpu)) is not None)
