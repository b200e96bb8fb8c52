"""metrics.csv, and Weights & Biases."""

import csv
import io
import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger, WandbLogger

from lightning_pmsm.config.settings import Settings
from lightning_pmsm.errors import InputError, shorten
from lightning_pmsm.files import write_text
from lightning_pmsm.methods import Phase
from lightning_pmsm.problem.definitions.tabulated import with_tables_changed
from lightning_pmsm.problem.problem import Problem
from lightning_pmsm.results.folder import RunFolder
from lightning_pmsm.tables.writing import as_text


class MetricsFile(Logger):
    """A logger that appends each row to metrics.csv. Lightning's CSVLogger erases the file when a run is resumed.

    On Windows a spreadsheet that shows the file forbids writing to it. The rows then wait, and the run goes on.
    """

    def __init__(
        self, path: Path, columns: list[str], phase: Callable[[], Phase], earlier: list[dict[str, str]]
    ) -> None:
        super().__init__()
        self._path, self._phase = path, phase
        self._columns = ["step", "stage", "network", *columns]
        kept = [{key: as_text(cell) for key, cell in row.items()} for row in earlier]
        self._texts = [self._text([dict(zip(self._columns, self._columns, strict=True)), *kept])]
        self._written = 0
        self._write()

    def _write(self) -> None:
        with suppress(PermissionError), self._path.open("a", encoding="utf-8", newline="") as stream:
            if self._written:
                stream.write("".join(self._texts[self._written :]))
            else:
                stream.close()  # opening it has shown, without any waiting, that it is free
                write_text(self._path, "".join(self._texts))
            self._written = len(self._texts)

    def finalize(self, status: str) -> None:
        self._write()
        if self._written < len(self._texts):
            write_text(spare := self._path.with_stem("metrics_complete"), "".join(self._texts))
            warnings.warn(f"another program holds {self._path}, so its last rows are only in {spare}", stacklevel=1)

    def _text(self, rows: list[dict[str, Any]]) -> str:
        text = io.StringIO()
        csv.DictWriter(text, self._columns, extrasaction="ignore", lineterminator="\n").writerows(rows)
        return text.getvalue()

    @property
    def name(self) -> str:
        return "metrics"

    @property
    def version(self) -> int:
        return 0

    def log_hyperparams(self, *args: Any, **kwargs: Any) -> None:
        """Do nothing, since config.yaml holds the settings."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        phase = self._phase()
        self._texts.append(self._text([{"step": step, "stage": phase.stage, "network": phase.network, **metrics}]))
        self._write()


def _wandb_mode(offline: bool, folder: RunFolder) -> str:
    """Return W&B's own mode, from `wandb offline` or the environment, or offline if asked to or not logged in."""
    import wandb

    mode = os.environ.get("WANDB_MODE") or wandb.setup().settings.mode
    if mode in ("offline", "dryrun", "disabled"):
        return mode
    if offline:
        return "offline"
    if (wandb.run is not None and not wandb.run.offline) or wandb.login(prompt=False, verify=False):
        return mode
    warnings.warn(
        "there is no W&B login, so this run is logged offline; "
        f"to upload it: wandb login && wandb sync {folder.path / 'wandb'}/offline-run-*",
        stacklevel=1,
    )
    return "offline"


class _ContinuingWandbLogger(WandbLogger):
    """A W&B logger whose steps start at `first_step`. Offline, W&B cannot look up where the run's last part ended."""

    def __init__(self, run: Any, folder: RunFolder, first_step: int) -> None:
        super().__init__(experiment=run, save_dir=folder.path)
        self._next_step = first_step

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        row = dict(metrics) if step is None else {**metrics, "trainer/global_step": step}
        self.experiment.log(row, step=self._next_step, commit=True)
        self._next_step += 1


def start_wandb(problem: Problem, settings: Settings, folder: RunFolder) -> WandbLogger:
    """Start a W&B run under the id that config.yaml keeps, so that resuming continues it."""
    import wandb

    options = settings.logger
    # Users' measurements stay in the run folder.
    described = with_tables_changed(problem.to_dict(), lambda name, _: f"tables/{name}.csv")
    try:
        mode = _wandb_mode(options.offline, folder)
        run = wandb.init(
            project=options.project,
            entity=options.entity,
            group=options.group,
            id=options.id,
            dir=folder.path.resolve(),
            name=f"{problem.name}-{folder.path.resolve().name}",
            reinit="create_new",
            mode=mode,  # type: ignore[arg-type]
            resume="allow",  # An offline part records this, and `wandb sync` then appends it to the earlier ones.
            config={"problem": described} | settings.model_dump(exclude={"logger": {"id", "project", "entity"}}),
            settings=wandb.Settings(console="off", quiet=True),
        )
    except wandb.Error as error:
        raise InputError(
            f"logger: W&B refused the run ({shorten(error, 200)}); logger.offline=true logs locally"
        ) from None
    run.define_metric("*", step_metric="trainer/global_step")
    logged_online = run.step if run.resumed else 0
    return _ContinuingWandbLogger(run, folder, first_step=max(logged_online, len(folder.read_metrics())))


def finish_wandb(logger: WandbLogger, folder: RunFolder) -> None:
    """Add the figures and the summary, and close the run."""
    import wandb

    run, summary = logger.experiment, folder.read_summary()
    paths = sorted(folder.figures.glob("*.png"))
    figures: dict[str, Any] = {f"figures/{path.stem}": wandb.Image(str(path)) for path in paths}
    if figures:
        logger.log_metrics(figures)
    run.summary.update(summary)
    run.finish(exit_code=int(summary.get("status") == "failed"))
