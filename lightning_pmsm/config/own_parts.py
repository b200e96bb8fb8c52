"""A user's own network and callbacks, which Hydra builds from the `_target_` that the settings name."""

import sys
import warnings
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from lightning_pmsm.config.settings import TARGET, Settings
from lightning_pmsm.errors import InputError, shorten
from lightning_pmsm.problem.problem import Problem


def own_network(settings: Settings, problem: Problem) -> nn.Module | None:
    """Build the network that the settings name, if any. Its first weights follow the run's seed."""
    if settings.network.own is None:
        return None
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(settings.seed)
        sizes = {"inputs": len(problem.coordinates), "outputs": len(problem.real_fields)}
        return built("network", sizes | settings.network.own, nn.Module)


def require_vouched(saved: Settings, targets: Collection[str]) -> None:
    """Refuse to build a run folder's network unless the user has named again all that this would import."""
    if unnamed := [name for name in _code_in(saved.network.own) if name not in targets]:
        raise InputError(
            f"this run trained its own network, whose code a run folder does not store; if you trust "
            f"'{shorten(unnamed[0])}', name it again, as in network.{TARGET}={shorten(unnamed[0])}"
        )


def vouched_callbacks(saved: Settings, targets: Collection[str]) -> dict[str, dict[str, Any]]:
    """Return those of a run folder's callbacks that the user has named again, and warn of the others."""
    kept = {name: config for name, config in saved.callbacks.items() if set(_code_in(config)) <= set(targets)}
    for name in map(shorten, saved.callbacks.keys() - kept.keys()):
        warnings.warn(f"the callback {name} is left out, unless callbacks.{name}.{TARGET} is given again", stacklevel=1)
    return kept


def _code_in(config: object) -> Iterator[str]:
    """Yield all that Hydra would import or resolve: each target at any depth, and each interpolation."""
    if isinstance(config, Mapping):
        yield from [str(config[TARGET])] if TARGET in config else ()
        config = list(config.values())
    if isinstance(config, list):
        yield from (found for item in config for found in _code_in(item))
    elif "${" in str(config):
        yield str(config)


def built(key: str, config: Mapping[str, Any], kind: type) -> Any:
    """Build the part under a key of the settings, and refuse it unless it is of that kind."""
    from hydra.errors import InstantiationException
    from hydra.utils import instantiate

    if TARGET not in config:
        raise InputError(f"{key}: name its class too, as in {key}.{TARGET}=mine.Watch")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        part = instantiate(config, _convert_="all")
    except InstantiationException as error:
        cause = shorten(repr(error.__cause__ or error), 300)
        raise InputError(f"{key}: {shorten(config[TARGET])} cannot be built: {cause}") from None
    if not isinstance(part, kind):
        raise InputError(f"{key}: {shorten(config[TARGET])} gives a {type(part).__name__}, and no {kind.__name__}")
    return part
