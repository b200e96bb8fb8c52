"""Kinds of problem and of network stay behind their interfaces, and points have only the coordinates that there are."""

import ast
import copy

import pytest
from helpers import CONTROLLED, TINY, fit, package_modules, problem
from test_controller import BLOCK, SPAN, STEP_WORK, measurement
from test_steady import LAYER, PREY

from lightning_pmsm.control.at_once import AtOnceController
from lightning_pmsm.control.marching import MarchingController
from lightning_pmsm.control.state import Action
from lightning_pmsm.formulations import FORMULATIONS
from lightning_pmsm.training.callbacks.base import PhaseCallback


def names_in(node):
    return {getattr(part, "id", None) or getattr(part, "attr", None) for part in ast.walk(node)} - {None}


def subclasses(*bases):
    """The names of the package's classes that derive from these, at any remove."""
    classes = [node for nodes in package_modules().values() for node in nodes if isinstance(node, ast.ClassDef)]
    found = set()
    while more := {c.name for c in classes if any(names_in(base) & {*bases, *found} for base in c.bases)} - found:
        found |= more
    return found


def places(offends, outside=None):
    """The module and line of each offending node."""
    return [
        f"{name}:{node.lineno}"
        for name, nodes in package_modules().items()
        if not f"{name}.".startswith(f"lightning_pmsm.{outside}.")
        for node in nodes
        if offends(node)
    ]


def test_only_formulations_name_a_kind_of_formulation():
    kinds = subclasses("Formulation") | {"FORMULATIONS"}
    assert kinds > {kind.__name__ for kind in FORMULATIONS}

    def names_a_kind(node):
        if isinstance(node, ast.ImportFrom):
            return any(alias.name in kinds for alias in node.names)
        return isinstance(node, ast.Attribute) and node.attr in kinds

    assert places(names_a_kind) and not places(names_a_kind, outside="formulations")


def test_only_formulations_compare_the_name_of_one():
    def compares_the_name(node):
        if not isinstance(node, ast.Compare | ast.Match):
            return False
        compared = node.subject if isinstance(node, ast.Match) else node
        return any(ast.unparse(a).endswith("formulation.name") for a in ast.walk(compared) if hasattr(a, "attr"))

    assert compares_the_name(ast.parse("module.formulation.name in ('fit', 'steady')", mode="eval").body)
    assert not places(compares_the_name, outside="formulations")


def test_only_networks_test_the_class_of_a_network():
    modules = package_modules()
    inside = [node for name in modules if name.startswith("lightning_pmsm.networks.") for node in modules[name]]
    networks = subclasses("Approximation") | (subclasses("Module") & {getattr(node, "name", None) for node in inside})
    assert networks > {"Approximation", "SolutionNetwork", "CorrectedNetwork", "DensityNetwork", "Piecewise"}

    def tests_the_class(node):
        if isinstance(node, ast.Call) and names_in(node.func) & {"isinstance", "issubclass"}:
            return names_in(node.args[1]) & networks
        if isinstance(node, ast.Compare) and names_in(node) & {"type", "__class__"}:
            return names_in(node) & networks
        return isinstance(node, ast.MatchClass) and names_in(node.cls) & networks

    assert places(tests_the_class) and not places(tests_the_class, outside="networks")


def test_only_the_migration_reads_the_time_that_a_steady_problem_makes_up():
    """Every `.time` counts as a problem's, unless it is known to belong to something else."""
    others = {"time", "datetime", "onset", "o", "singularity", "schedule", "wanted", "_wanted", "instant"}
    modules = package_modules()
    in_onset = {
        id(node)
        for owner in modules["lightning_pmsm.enrichment.onsets"]
        if isinstance(owner, ast.ClassDef) and owner.name == "Onset"
        for node in ast.walk(owner)
    }

    def reads_the_time(node):
        if not (isinstance(node, ast.Attribute) and node.attr == "time") or id(node) in in_onset:
            return False
        return ast.unparse(node.value).rpartition(".")[2] not in others

    assert [place.partition(":")[0] for place in places(reads_the_time)] == ["lightning_pmsm.results.versions"]


class Columns(PhaseCallback):
    """The stages that were met, and the numbers of columns in the rows of measurements and in all others."""

    def __init__(self):
        self.stages, self.of_data, self.of_others = set(), set(), set()

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        self.stages.add(module.data.phase.stage)
        for name, rows in batch.rows.items():
            (self.of_data if name.startswith("data_") else self.of_others).add(rows.shape[1])


@pytest.mark.parametrize(
    "keys",
    [
        LAYER,
        PREY,
        LAYER | {"unknowns": {"D": 1}, "equations": "u_x = D*u_xx", "data": {"x": [0.3, 0.6], "u": [0.2, 0.5]}},
        PREY | {"unknowns": {"c": 2}, "initial": ["a = c", "b = 1"], "data": {"t": [0.1, 0.2], "a": [2, 1.9]}},
    ],
    ids=["steady", "ode", "steady fit", "ode fit"],
)
@pytest.mark.parametrize(
    "settings", [CONTROLLED | {"budget.work": 20}, TINY | {"sampler": "paper"}], ids=["controlled", "fixed"]
)
def test_every_batch_has_a_column_for_each_coordinate_and_no_more(keys, settings):
    made, seen = problem(keys), Columns()
    fit(made, [seen], **settings)
    assert len(made.coordinates) == 1 and "refinement" in seen.stages
    assert seen.of_others == {1} and seen.of_data == ({2} if "data" in keys else set())


@pytest.mark.parametrize("kind", [MarchingController, AtOnceController])
def test_a_decision_leaves_the_given_state_as_it_is(kind):
    controller = kind(SPAN, 1e-3, 5000, STEP_WORK, [1.0])
    state, spent, actions = controller.first_state(), 0, []
    while Action.FINISH not in actions:
        error, spent = 0.05 / 6**state.piece.level, spent + BLOCK
        given, before = state, copy.deepcopy(state)
        action, state = controller.decide(given, [measurement(state.piece, error, [(0.0, error)], 0.0)], spent)
        assert given == before != state
        actions.append(action)
    assert len(set(actions)) > 2
