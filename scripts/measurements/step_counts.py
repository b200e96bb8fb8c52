"""What one default step asks of torch:  PYTHONPATH=scripts python -m measurements.step_counts PROBLEM. Prints JSON.

On a GPU each call is a kernel launch at most, each copy comes from the host, and each synchronisation waits for the
device. They are counted here on the CPU, as medians over the steps of the refinement, with the drawing of their rows.
"""

import json
import statistics
import sys
from collections import Counter
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor
from torch.overrides import TorchFunctionMode

import lightning_pmsm as pmsm
from lightning_pmsm.config.problems import find_problem

STEPS = 15
_COPIES = {"new_tensor", "tensor", "rand", "randn", "randint", "randperm", "arange"}
_SYNCHRONISING = {"item", "tolist", "__bool__", "__int__", "__float__", "nonzero"}
_FREE = {"__get__", "__len__", "numel", "dim", "element_size", "numpy", "_set_grad_enabled"}


class Counting(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        masked = name == "__getitem__" and isinstance(arguments[1], Tensor) and arguments[1].dtype.itemsize == 1
        self.counts["calls"] += name not in _FREE
        self.counts["copies"] += name in _COPIES
        self.counts["synchronisations"] += name in _SYNCHRONISING or masked
        return function(*arguments, **keywords or {})


class EachStep(Callback):
    def __init__(self, counting: Counting) -> None:
        self._counting, self.steps = counting, []

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        if module.data.phase.stage == "refinement":
            self.steps.append(self._counting.counts.copy())
            trainer.should_stop = len(self.steps) >= STEPS
        self._counting.counts.clear()


def count(name: str) -> dict[str, float]:
    problem, each_step = find_problem(name), EachStep(counting := Counting())
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    trainer = Trainer(max_epochs=-1, accelerator="cpu", callbacks=[each_step], **quiet)
    module = pmsm.PMSMModule(problem)
    with counting:
        trainer.fit(module, datamodule=pmsm.CollocationDataModule(problem))
    return {key: statistics.median(step[key] for step in each_step.steps) for key in each_step.steps[0]}


if __name__ == "__main__":
    print(json.dumps(count(sys.argv[1])))
