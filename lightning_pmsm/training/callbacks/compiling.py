"""The setting `compile`."""

from contextlib import ExitStack

from lightning.pytorch import Callback, LightningModule, Trainer

from lightning_pmsm.networks.jets.activations import compiled_activations
from lightning_pmsm.training.callbacks.base import solver


class CompilingCallback(Callback):
    """It uses compiled activations for as long as the training lasts, if the settings ask for them."""

    def __init__(self) -> None:
        self._stack = ExitStack()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if solver(pl_module).settings.compile:
            self._stack.enter_context(compiled_activations())

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stack.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._stack.close()
