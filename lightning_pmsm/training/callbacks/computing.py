"""How the process computes while it trains."""

from contextlib import ExitStack

from lightning.pytorch import Callback, LightningModule, Trainer

from lightning_pmsm.networks.jets.activations import compiled_activations
from lightning_pmsm.optim.matrices import threads_for_matrices
from lightning_pmsm.training.callbacks.base import solver


class ComputingCallback(Callback):
    """While training lasts, it gives error control its threads, and uses compiled activations if they are asked for."""

    def __init__(self) -> None:
        self._stack = ExitStack()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if solver(pl_module).planner:
            self._stack.enter_context(threads_for_matrices())
        if solver(pl_module).settings.compile:
            self._stack.enter_context(compiled_activations())

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stack.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._stack.close()
