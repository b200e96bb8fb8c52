"""Saving often and whole, and stopping cleanly on a signal."""

import time
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import CheckpointIO

from lightning_pmsm.results.stored import read_checkpoint, write_checkpoint
from lightning_pmsm.signals import STOP_SIGNALS, handle_stops, hold_stops, stop
from lightning_pmsm.training.callbacks.base import solver

_FEWEST_SECONDS = 2.0
"""Saves are at least this far apart, since a round can take less time than its checkpoint."""
_SLOW_SAVE, _SAVING_SHARE = 0.2, 0.05
"""Saves that take more seconds than that, as with a large grid, get at most this share of the time."""
_WORK_BETWEEN_MEETINGS = 10.0
"""Ranks tell each other of signals and due saves after so much work, and as a phase ends."""


class WholeFileIO(CheckpointIO):
    """Checkpoint I/O by writing and renaming. Lightning's own goes through the temp folder and can swallow errors."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_checkpoint(Path(path), checkpoint)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return read_checkpoint(Path(path))

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class Opener(Callback):
    """It replaces Lightning's handler of SIGTERM, which exits with 0, saves nothing and garbles ranks' exchanges."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        handle_stops(stop.note)
        hold_stops(False)


class Saver(Checkpoint):
    """A callback that saves after an epoch, unless it just has, and ends one early for a due save or a signal.

    Being a `Checkpoint` makes Lightning call it last, after the module has moved on to the next phase.
    """

    def __init__(self, path: Path, seconds: float) -> None:
        self.path = path
        self.started = False
        self._seconds, self._saved, self._stopping = seconds, time.monotonic(), False
        self._worth_saving, self._unsaved, self._pause, self._next_meeting = False, False, 0.0, 0.0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.started = True
        self._save(trainer)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        module = solver(pl_module)
        age = time.monotonic() - self._saved
        signalled = [stop.number == number for number in STOP_SIGNALS]
        flags = [age > max(_FEWEST_SECONDS, self._pause), age > self._seconds, *signalled]
        self._unsaved = True
        if trainer.world_size > 1:
            if module.data.position.work < self._next_meeting and not module.data.phase_done:
                return
            self._next_meeting = module.data.position.work + _WORK_BETWEEN_MEETINGS
            flags = module.world.total(module.template.new_tensor(flags)).tolist()
        self._worth_saving = any(flags)
        if any(flags[1:]):
            module.data.pause()
        for number, raised in zip(STOP_SIGNALS, flags[2:], strict=True):
            if raised:
                stop.number, self._stopping = number, True

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._worth_saving:
            self._save(trainer)
        trainer.should_stop |= self._stopping

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._unsaved:
            self._save(trainer)

    def _save(self, trainer: Trainer) -> None:
        began = time.monotonic()
        trainer.save_checkpoint(self.path, weights_only=False)
        self._saved, self._unsaved = time.monotonic(), False
        self._pause = (self._saved - began) / _SAVING_SHARE if self._saved - began > _SLOW_SAVE else 0.0
