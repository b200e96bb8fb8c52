"""What a default step asks of a GPU: `step_counts.py PROBLEM_FILE`. Prints JSON.

The tests' imitated device counts the operations and the host's waits, as means over the steps of the first refinement,
with the drawing of their rows. It uses only what the last release has, so that it can count that too.
"""

import json
import statistics
import sys
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

import lightning_pmsm as pmsm

sys.path.append(str(Path(__file__).resolve().parents[2] / "tests"))
import strict_device

STEPS = 12


class EachStep(Callback):
    def __init__(self) -> None:
        self.steps: list[dict[str, int]] = []

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        if module.data.phase.stage == "refinement":
            self.steps.append(strict_device.counts.copy())
            trainer.should_stop = len(self.steps) > STEPS or module.data.phase_done
        strict_device.counts.clear()


def count(path: str) -> dict[str, float]:
    strict_device.install()
    problem, each_step = pmsm.Problem.from_file(path), EachStep()
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    module = pmsm.PMSMModule(problem, pmsm.configure(pilot=False, tolerance=1e-10))
    trainer = Trainer(max_epochs=-1, accelerator="cpu", callbacks=[each_step], **quiet)
    trainer.fit(module, datamodule=pmsm.CollocationDataModule(problem))
    return {key: float(statistics.mean(step[key] for step in each_step.steps[1:])) for key in ("operations", "waits")}


if __name__ == "__main__":
    print(json.dumps(count(sys.argv[1])))
