"""Kinds of problem and of network stay behind their interfaces, and points have only the coordinates that there are."""

import ast
import copy
import re

import pytest
from helpers import CONTROLLED, TINY, fit, package_modules, problem
from test_controller import BLOCK, SPAN, STEP_WORK, measurement
from test_steady import LAYER, PREY

from lightning_pmsm.control.at_once import AtOnceController
from lightning_pmsm.control.marching import MarchingController
from lightning_pmsm.control.state import Action
from lightning_pmsm.formulations import KINDS
from lightning_pmsm.formulations.pilot import PILOTS
from lightning_pmsm.runs.solvers import solvers_in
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


def test_only_formulations_name_a_kind_or_one_of_its_parts():
    named = (subclasses("Loss", "Placement", "Course", "Examiner") | {kind.name.upper() for kind in KINDS}) | {"KINDS"}
    assert named > {"Marching", "SteadyExaminer", "DENSITY"}

    def names_one(node):
        return isinstance(node, ast.ImportFrom) and any(alias.name in named for alias in node.names)

    assert places(names_one) and not places(names_one, outside="formulations")


LABELS = {kind.name for kind in KINDS} | set(PILOTS) | {solver.name for solver in solvers_in(None)}


def branches_on_a_label(node):
    """Tell whether code compares something with the name of a kind, a pilot or a solver. A setting may be compared."""
    if not isinstance(node, ast.Compare | ast.MatchValue) or re.search(
        r"method\.name|network\.kind|kind ==", ast.unparse(node)
    ):
        return False
    compared = [node.value] if isinstance(node, ast.MatchValue) else [node.left, *node.comparators]
    members = [member for part in compared for member in getattr(part, "elts", [part])]
    by_text = any(isinstance(member, ast.Constant) and member.value in LABELS for member in members)
    return by_text or any(re.search(r"(kind|pilot)\.(name|role)$", ast.unparse(member)) for member in members)


@pytest.mark.parametrize(
    "code", ['pilot.role == "answer"', 'label["answer"] != "grid"', 'name in ("fit", "steady")', "kind.name == other"]
)
def test_a_branch_on_a_label_is_seen(code):
    assert branches_on_a_label(ast.parse(code, mode="eval").body)


def test_nothing_branches_on_which_kind_pilot_or_solver_it_is_but_to_put_that_into_words():
    assert {place.partition(":")[0] for place in places(branches_on_a_label)} == {"lightning_pmsm.estimation.wording"}


def test_no_solver_and_no_grid_is_known_to_the_training():
    def imports_one(node):
        return isinstance(node, ast.ImportFrom) and node.module.split(".")[1:2] in (["solvers"], ["grid"])

    modules = {place.partition(":")[0] for place in places(imports_one)}
    assert {name for name in modules if ".training." in name} == {"lightning_pmsm.training.assembly"}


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
