"""What happens between phases. A phase is prepared as its first epoch starts, and closed as its last one ends."""

from lightning.pytorch import Callback

from lightning_pmsm.config.own_parts import built
from lightning_pmsm.config.settings import Settings
from lightning_pmsm.training.callbacks.advection import AdvectionCallback
from lightning_pmsm.training.callbacks.annealing import AnnealingCallback
from lightning_pmsm.training.callbacks.computing import ComputingCallback
from lightning_pmsm.training.callbacks.control import ControlCallback
from lightning_pmsm.training.callbacks.effort import ControlledEffort, FixedEffort
from lightning_pmsm.training.callbacks.metrics import MetricsCallback
from lightning_pmsm.training.callbacks.outputs import OutputsCallback
from lightning_pmsm.training.callbacks.refinement import RefinementCallback
from lightning_pmsm.training.callbacks.reset import ResetCallback


def own_callbacks(settings: Settings) -> list[Callback]:
    """Build the user's callbacks that the settings name."""
    return [built(f"callbacks.{name}", config, Callback) for name, config in settings.callbacks.items()]


def required_callbacks(controlled: bool) -> list[Callback]:
    """Make the callbacks of the method, of which the first three may come in any order, and those of its control."""
    effort, control = (
        (ControlledEffort(), [ControlCallback(), OutputsCallback()]) if controlled else (FixedEffort(), [])
    )
    method = [ResetCallback(), RefinementCallback(), AdvectionCallback()]
    return [*method, effort, AnnealingCallback(), MetricsCallback(), ComputingCallback(), *control]
