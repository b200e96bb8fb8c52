"""Every setting of a run, with its type and range. The values live in conf/."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, ConfigDict, Field, JsonValue, ValidationError

from lightning_pmsm.errors import InputError, shorten, unknown

Count = Annotated[int, Field(ge=1, le=10**9)]
Steps = Annotated[int, Field(ge=0, le=10**9)]
Positive = Annotated[float, Field(gt=0)]
TARGET = "_target_"
"""Under this key Hydra finds the class or function that builds a part."""


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


class Method(_Section):
    """The schedule of phases."""

    name: Literal["pmsm", "wr_pmsm", "msm", "pinn", "grid"]
    window: Annotated[int, Field(ge=2)] = 10
    iterations: Count = 5


class Sampler(_Section):
    """Where the collocation points come from."""

    name: Literal["tracked", "paper"]
    moving: bool = True
    velocity: bool = True
    resample: Annotated[float, Field(ge=0, le=0.9)] = 0.0
    corrector_moves: Annotated[int, Field(ge=0, le=1000)] = 0
    births: bool = False
    adaptive_effort: bool = False
    neumann_weight: Annotated[float, Field(ge=0)] = 0.0
    potential_lr: Positive = 1e-3
    potential_final_lr: Positive | None = None


class Optimizer(_Section):
    """The optimizer of the solution network. Each uses the keys that its file in conf/optimizer has."""

    name: Literal["gauss_newton", "adam", "lbfgs"]
    step_factor: Positive = 1.0
    damping: Positive = 1e-2
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.9
    geodesic: bool = True
    lr: Positive = 1e-3
    final_lr: Positive | None = None
    restart_lr: Positive | None = None
    beta2: Annotated[float, Field(ge=0, lt=1)] = 0.999
    batch_size: Count | None = None
    importance: Annotated[float, Field(ge=0, le=0.9)] = 0.0
    iterations: Count = 10
    history: Count = 50


class Network(_Section):
    """The shapes of the solution network and of the samples' velocity potential."""

    width: Annotated[int, Field(ge=1, le=10**5)]
    depth: Annotated[int, Field(ge=1, le=100)]
    first_width: Annotated[int, Field(ge=1, le=10**5)] | None = None
    quadratic: bool
    input_gain: Positive = 1.0
    time_gain: Positive | None = None
    scattered: bool = False
    potential_width: Annotated[int, Field(ge=1, le=10**5)]
    max_time_steps: Annotated[int, Field(ge=1)] | None
    pieces: Annotated[int, Field(ge=1, le=1000)] = 1
    kind: Literal["auto", "general", "density"] = "general"
    own: dict[str, JsonValue] | None = None
    """The target that builds the user's own network, with its arguments."""


class Budget(_Section):
    """The numbers of points and steps."""

    name: str
    work: Positive | None = None
    spend: Positive | None = None
    particles: Count
    initial_points: Count
    initial_uniform_points: Steps | None = None
    uniform_points: Count
    boundary_points: Count
    rows: Count
    condition_rows: Count
    condition_weight: Positive = 1.0
    steps_per_draw: Count = 1
    arithmetic: Positive = 1.0
    initial_slices: Annotated[int, Field(ge=2)]
    initial_steps: Count
    round_steps: Count
    final_steps: Steps
    potential_steps: Count
    test_points: Annotated[int, Field(ge=100, le=10**7)]

    @property
    def uniform_at_start(self) -> int:
        """The uniform points of the initial condition, besides those on its structure."""
        given = self.initial_uniform_points
        return max(self.initial_points // 4, 1) if given is None else given


class Logger(_Section):
    """Where metrics go besides metrics.csv."""

    name: Literal["csv", "wandb"]
    project: str = "lightning-pmsm"
    entity: str | None = None
    group: str | None = None
    offline: bool = False
    id: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,64}$")] | None = None


class Settings(_Section):
    """All settings of a run but its problem. Make one with `configure`."""

    method: Method
    sampler: Sampler
    optimizer: Optimizer
    refinement: Optimizer | None = None
    network: Network
    budget: Budget
    logger: Logger
    trainer: dict[str, bool | int | float | str | list[int] | None]
    callbacks: dict[str, dict[str, JsonValue]] = {}
    experiment: str | None = None
    seed: Annotated[int, Field(ge=0, lt=2**63)]
    run_dir: str | None = None
    tolerance: Positive | None = None
    pilot: bool = False
    weak_rows: bool = False
    compile: bool = False
    always_share: bool = False
    figures: bool = True
    progress: bool = True
    checkpoint_seconds: Positive = 30.0
    extended_from: tuple[float, ...] = ()
    refinements: Steps = 0

    def numerical(self) -> dict[str, Any]:
        """Return the settings that decide what is computed, less defaults, so that a later release may add keys."""
        how = {"logger", "trainer", "callbacks", "run_dir", "compile", "figures", "progress", "checkpoint_seconds"}
        how |= {"always_share"}
        return self.model_dump(mode="json", exclude=how, exclude_defaults=True)

    @property
    def controlled(self) -> bool:
        """Whether the pieces of time, the network and the steps follow the measured error."""
        return (
            self.budget.work is not None
            and self.budget.spend is None
            and self.network.own is None
            and self.method.name in ("pmsm", "wr_pmsm")
            and self.sampler.name == "tracked"
            and self.optimizer.name == (self.refinement or self.optimizer).name == "gauss_newton"
            and not self.single_precision
        )

    @property
    def piloted(self) -> bool:
        """Whether grids are tried before any training."""
        return self.pilot and self.controlled and self.sampler.moving

    @property
    def single_precision(self) -> bool:
        """Whether the run is in float32."""
        return str(self.trainer.get("precision")).startswith("32")

    @property
    def potential_steps(self) -> int:
        """The steps of a phase that trains the potential. The tracked sampler fits it by one linear solve."""
        return 1 if self.sampler.name == "tracked" else self.budget.potential_steps

    def optimizer_in(self, stage: str) -> Optimizer:
        """Return the solution's optimizer in a stage."""
        return (self.refinement if stage == "refinement" else None) or self.optimizer

    def fixed(self) -> "Settings":
        """Return the same settings without error control."""
        return self.with_work(None)

    def with_work(self, work: float | None) -> "Settings":
        return self.model_copy(update={"budget": self.budget.model_copy(update={"work": work})})

    def continuing(self, saved: Mapping[str, Any]) -> "Settings":
        """Return the same settings, with the extensions and refinements of some saved `numerical` ones."""
        kept = {"extended_from": tuple(saved.get("extended_from", ())), "refinements": saved.get("refinements", 0)}
        return self.model_copy(update=kept)

    def label(self) -> dict[str, str]:
        """Describe what was run, for summaries, tables and figures."""
        if self.method.name == "grid":
            return {"method": "grid", "budget": self.budget.name, "schedule": "controlled"}
        optimizer = self.optimizer.name + (f"+{self.refinement.name}" if self.refinement else "")
        label = {"method": self.method.name, "sampler": self.sampler.name, "optimizer": optimizer}
        label |= {"budget": self.budget.name, "schedule": "controlled" if self.controlled else "fixed"}
        if not self.sampler.moving:
            label["samples"] = "still"
        elif not self.sampler.velocity:
            label["samples"] = "without_velocity"
        elif self.sampler.name == "paper" and self.sampler.corrector_moves:
            label["samples"] = "corrected"
        return label | ({"experiment": self.experiment} if self.experiment else {})


def _keys(model: type[BaseModel], prefix: str = "") -> dict[str, Any]:
    """Return every dotted key, with its type."""
    keys: dict[str, Any] = {}
    for name, field in model.model_fields.items():
        keys[prefix + name] = field.annotation
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                keys |= _keys(kind, f"{name}.")
    return keys


KEYS = {key: kind for key, kind in _keys(Settings).items() if key != "network.own"} | {f"network.{TARGET}": str}


def validated(data: object) -> Settings:
    """Make settings from plain data, or raise an error that names the first bad key."""
    try:
        settings = Settings.model_validate(data)
    except ValidationError as error:
        fault = error.errors()[0]
        key = ".".join(map(str, fault["loc"][:2]))
        if fault["type"] == "extra_forbidden":
            raise unknown("setting", key, KEYS) from None
        if fault["type"] == "literal_error":
            raise unknown(key, fault["input"], get_args(KEYS[key])) from None
        got = "" if fault["type"] == "missing" else f", not '{shorten(fault['input'])}'"
        raise InputError(f"{key or 'settings'}: {fault['msg'][0].lower()}{fault['msg'][1:]}{got}") from None
    if settings.method.name == "wr_pmsm" and settings.method.window < settings.budget.initial_slices:
        raise InputError(f"method.window must hold the {settings.budget.initial_slices} of budget.initial_slices")
    return settings
