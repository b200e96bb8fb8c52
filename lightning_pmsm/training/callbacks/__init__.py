"""What happens between phases. A phase is prepared as its first epoch starts, and closed as its last one ends."""

from lightning.pytorch import Callback

from lightning_pmsm.training.callbacks.advection import AdvectionCallback
from lightning_pmsm.training.callbacks.annealing import AnnealingCallback
from lightning_pmsm.training.callbacks.computing import ComputingCallback
from lightning_pmsm.training.callbacks.control import ControlCallback
from lightning_pmsm.training.callbacks.effort import EffortCallback
from lightning_pmsm.training.callbacks.metrics import MetricsCallback
from lightning_pmsm.training.callbacks.outputs import OutputsCallback
from lightning_pmsm.training.callbacks.refinement import RefinementCallback
from lightning_pmsm.training.callbacks.reset import ResetCallback


def required_callbacks() -> list[Callback]:
    """Make the callbacks that every method needs. The first three may come in any order."""
    return [
        ResetCallback(),
        RefinementCallback(),
        AdvectionCallback(),
        EffortCallback(),
        AnnealingCallback(),
        MetricsCallback(),
        ComputingCallback(),
        ControlCallback(),
        OutputsCallback(),
    ]
