"""Composing settings with Hydra. Problems never pass through it, so `${...}` in a problem file stays text."""

import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from lightning_pmsm.config.settings import KEYS, TARGET, Settings, validated
from lightning_pmsm.errors import InputError, shorten, unknown

_PACKAGE = Path(__file__).resolve().parent.parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""A wheel carries conf/ inside the package; a checkout has it at the top."""

GROUPS = ("method", "sampler", "optimizer", "refinement", "network", "budget", "logger", "experiment")
_STEP_COUNTS = ("budget.initial_steps", "budget.round_steps", "budget.final_steps")
"""Whoever sets one of these asks for a fixed schedule, unless they set budget.work too."""
_BESIDE_A_NETWORK = ("network.potential_width", "network.pieces", "network.max_time_steps")
"""These stay ours if a user's own network is named. All other keys of the group are its arguments."""


def options(group: str) -> list[str]:
    """Return the names of the files in a config group."""
    return sorted(path.stem for path in (CONF / ("optimizer" if group == "refinement" else group)).glob("*.yaml"))


def _steps(count: int, *factors: float | None) -> int:
    """Resolve ${pmsm.steps:count,factor,...} to a budget's count times the first factor that is given."""
    return max(1, round(count * next(f for f in factors if f is not None)))


@contextmanager
def own_hydra() -> Iterator[None]:
    """Point Hydra at our conf/ for a while, leaving a caller's own Hydra application as it was."""
    OmegaConf.register_new_resolver("pmsm.steps", _steps, replace=True)
    outer, GlobalHydra.instance().hydra = GlobalHydra.instance().hydra, None
    try:
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = outer


def flattened(overrides: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield nested overrides as dotted keys with their values."""
    for key, value in overrides.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def configure(**overrides: Any) -> Settings:
    """Compose settings from conf/ and overrides such as method="wr_pmsm", seed=1 or **{"budget.rows": 1000}.

    A name for a group picks its file, and a dict for a group sets keys in it: trainer={"devices": 2}.

    >>> pmsm.configure(method="wr_pmsm", **{"method.window": 4}).method.window
    4
    """
    choices, values, given = [], {}, dict(flattened(overrides))
    for key, value in given.items():
        if f"network.{TARGET}" in given and key.startswith("network.") and key not in _BESIDE_A_NETWORK:
            values[key.replace("network.", "network.own.", 1)] = value
        elif key in GROUPS:
            if value is None and key in ("experiment", "refinement"):
                continue
            if value not in options(key):
                raise unknown(key, value, options(key))
            choices.append(f"{'optimizer@refinement' if key == 'refinement' else key}={value}")
        elif key in KEYS or key.startswith(("trainer.", "callbacks.")):
            values[key] = value
        else:
            raise unknown("setting", key, [*KEYS, "problem", "trainer.accelerator", "trainer.devices"])
    if any(key in values for key in _STEP_COUNTS):
        values.setdefault("budget.work", None)
    if "network.width" in values:
        values.setdefault("network.first_width", None)
    run_dir = values.pop("run_dir", None)
    try:
        with own_hydra():
            config = hydra.compose("config", choices)
        for key, value in values.items():
            OmegaConf.update(config, key, value.item() if hasattr(value, "item") else value, force_add=True)
        data: Any = OmegaConf.to_container(config, resolve=True)
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(f"cannot apply the settings: {shorten(str(error).splitlines()[0], 200)}") from None
    data["run_dir"] = None if run_dir is None else os.fspath(run_dir)
    settings = validated(data)
    if not (settings.controlled and settings.experiment is None and _is_a_gpu(settings.trainer.get("accelerator"))):
        return settings
    for group, larger in cast(dict[str, Any], OmegaConf.to_container(OmegaConf.load(CONF / "gpu.yaml"))).items():
        if group != "network" or not any(key.startswith(group) for key in given):
            data[group] |= {name: value for name, value in larger.items() if f"{group}.{name}" not in given}
    return validated(data)


def _is_a_gpu(accelerator: object) -> bool:
    if accelerator == "auto":
        import torch

        return torch.cuda.is_available()
    return accelerator in ("gpu", "cuda")


def is_verbatim(key: str) -> bool:
    """Tell whether a key's value is a path or a formula, which Hydra's grammar would reject or change."""
    return key.partition(".")[0] in ("run_dir", "problem")


def parse_overrides(words: Sequence[str], sweep: bool) -> dict[str, list[Any]]:
    """Parse each key=value of a command line by Hydra's grammar. A key has several values only in a sweep."""
    parser = OverridesParser.create()
    parsed: dict[str, list[Any]] = {}
    for word in words:
        key, equals, text = word.lstrip("+").partition("=")
        if not (equals and key):
            raise InputError(f"'{shorten(word)}' is not a setting; write key=value")
        try:
            override = parser.parse_override(f"key={text}")
        except HydraException:
            override = None
        if override is not None and override.is_sweep_override() and sweep and key != "run_dir":
            if not override.is_discrete_sweep():
                raise InputError(f"{key}: a sweep takes a list such as 1,2,3 or range(1,4)")
            parsed[key] = list(itertools.islice(override.sweep_iterator(), 10_000))
        elif is_verbatim(key):
            parsed[key] = [text]
        elif override is None:
            raise InputError(f"{key}: cannot read the value '{shorten(text)}'; put quotes around it")
        elif override.is_sweep_override():
            raise InputError(f"{key}: '{shorten(text)}' is several values; add -m to sweep over them")
        else:
            parsed[key] = [override.value()]
    return parsed
