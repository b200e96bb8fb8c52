"""Solvers: each takes a problem and returns a result. The network's is in runs/neural.py, since it needs Lightning."""

from lightning_pmsm.solvers.base import Solver
from lightning_pmsm.solvers.characteristics import Characteristics
from lightning_pmsm.solvers.grids import FirstGrids, GridsAlone
from lightning_pmsm.solvers.scouts import ScoutingGrids
from lightning_pmsm.solvers.spectra import GroundStates, SplineSpectra
from lightning_pmsm.solvers.splines import CoarseSplines

BEFORE_TRAINING: list[Solver] = [
    GridsAlone(),
    FirstGrids(),
    ScoutingGrids(),
    CoarseSplines(),
    Characteristics(),
    GroundStates(),
    SplineSpectra(),
]
"""These have their turns before the network's, also under a user's own Trainer. A new solver is added here."""
