"""Running a sweep's jobs through one of Hydra's launcher plugins."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.plugins.launcher import Launcher as Plugin
from hydra.types import HydraContext, RunMode
from omegaconf.errors import OmegaConfBaseException

from lightning_pmsm.config.compose import own_hydra
from lightning_pmsm.errors import InputError, TrainingError, shorten, unknown

_GROUP, _OPTIONS = "hydra/launcher", "hydra.launcher."
_EXTRAS = {"joblib": "joblib", "submitit_local": "submitit", "submitit_slurm": "submitit"}
_QUIET = ("hydra.output_subdir=null", "hydra/job_logging=none", "hydra/hydra_logging=none", "hydra.job.name=pmsm")


def is_for_launcher(word: str) -> bool:
    """Tell whether a word of the command line chooses the launcher or sets one of its options."""
    return word.lstrip("+").startswith((f"{_GROUP}=", _OPTIONS))


@dataclass(frozen=True)
class Launcher:
    """The plugin that some words name. Hydra sees a job's number only, so users' formulas never pass through it."""

    words: Sequence[str]

    def check(self) -> None:
        """Refuse a plugin that is not installed, and options that it lacks."""
        names = [word.partition("=")[2] for word in self.words if word.lstrip("+").startswith(_GROUP)]
        if len(names) != 1:
            raise InputError(f"name one launcher, as in {_GROUP}=joblib")
        with own_hydra():
            installed = GlobalHydra.instance().config_loader().get_group_options(_GROUP)
            if (name := names[0]) in _EXTRAS and name not in installed:
                raise InputError(f"{_GROUP}={name} needs its plugin: pip install hydra-{_EXTRAS[name]}-launcher")
            if name not in installed:
                raise unknown("launcher", name, sorted({*_EXTRAS, *installed}))
            self._plugin(int, Path())

    def launch(self, task: Callable[[int], int], count: int, folder: Path) -> list[int]:
        """Run `task` on the numbers up to `count`, and return the exit codes. The plugin's files go to `folder`."""
        with own_hydra():
            plugin = self._plugin(task, folder)
            try:
                return [int(done.return_value) for done in plugin.launch([[f"+job={k}"] for k in range(count)], 0)]
            except (RuntimeError, ValueError) as error:
                raise TrainingError(f"the launcher failed: {shorten(error, 400)}") from None

    def _plugin(self, task: Callable[[int], int], folder: Path) -> Plugin:
        place = QuotedString(str(folder.resolve()).replace("${", r"\${"), Quote.double).with_quotes()
        loader, words = GlobalHydra.instance().config_loader(), [*self.words, *_QUIET, f"hydra.sweep.dir={place}"]
        try:
            config = loader.load_configuration(None, words, RunMode.MULTIRUN)
            context = HydraContext(loader, Callback())  # type: ignore[arg-type]
            return Plugins.instance().instantiate_launcher(context, lambda job: task(job.job), config)
        except (HydraException, OmegaConfBaseException, ImportError) as error:
            raise InputError(f"launcher: {shorten(str(error).splitlines()[0], 200)}") from None
