"""Installation, the order of imports, and the examples in the docs."""

import ast
import graphlib
import os
import re
import runpy
import shlex
import shutil
import site
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, TINY, in_new_process, package_modules, settings_words

import lightning_pmsm as pmsm
from lightning_pmsm.config import compose
from lightning_pmsm.config.settings import KEYS

LAYERS = [
    "tables", "symbolic", "geometry", "problem", "config", "networks", "optim", "sampling", "analysis", "enrichment",
    "first_guess", "estimation", "grid", "weak", "spectra", "smoothing", "control", "methods", "formulations",
    "outputs", "results", "solvers", "training", "runs", "api", "cli",
]  # fmt: skip
HELPERS = ["errors", "files", "memory", "plain_yaml", "records", "signals"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def layer_of(module):
    return module.split(".")[1] if module.startswith("lightning_pmsm.") else None


@pytest.fixture(scope="module")
def imports():
    """What each module imports, also under TYPE_CHECKING or inside a function. The lazy front door is left out."""
    modules, found = package_modules(), {}
    for name, nodes in modules.items():
        found[name] = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
        for node in (node for node in nodes if isinstance(node, ast.ImportFrom)):
            assert node.level == 0, f"{name} has a relative import"
            for whole in (f"{node.module}.{alias.name}" for alias in node.names):
                found[name].add(whole if whole in modules or node.module == "lightning_pmsm" else node.module)
        found[name].discard("lightning_pmsm.__version__")
    del found["lightning_pmsm"]
    return found


def test_every_module_has_its_place(imports):
    assert {layer_of(name) for name in imports} == {*HELPERS, *LAYERS, "__main__"}


@pytest.mark.parametrize("layer", HELPERS + LAYERS)
def test_imports_point_up_the_layers(imports, layer):
    """No module goes through the front door either, which leads to every layer."""
    allowed = HELPERS + (LAYERS[: LAYERS.index(layer) + 1] if layer in LAYERS else [])
    assert not [
        (name, other)
        for name in imports
        for other in imports[name]
        if layer_of(name) == layer and other.split(".")[0] == "lightning_pmsm" and layer_of(other) not in allowed
    ]


@pytest.mark.parametrize(
    ("packages", "layers"),
    [
        ({"lightning", "pytorch_lightning", "lightning_fabric"}, LAYERS[LAYERS.index("training") :]),
        ({"hydra", "hydra_plugins", "omegaconf"}, ["config", "runs", "cli"]),
    ],
    ids=["lightning", "hydra"],
)
def test_the_frameworks_stay_in_their_layers(imports, packages, layers):
    users = [name for name in imports if packages & {other.split(".")[0] for other in imports[name]}]
    assert users and not [name for name in users if layer_of(name) not in layers]


def test_no_imports_run_in_a_circle(imports):
    assert set(graphlib.TopologicalSorter(imports).static_order()) >= set(imports)


def test_the_public_names():
    assert [getattr(pmsm, name).__name__ for name in pmsm.__all__] == pmsm.__all__


@pytest.mark.parametrize("source", ["sdist", pytest.param("git", marks=pytest.mark.slow)])
def test_an_installed_copy_trains_and_predicts_outside_the_checkout(source, tmp_path):
    def call(*words, **options):
        done = in_new_process([str(word) for word in words], **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    tree = tmp_path / "tree"
    shutil.copytree(ROOT, tree, ignore=shutil.ignore_patterns(".git", ".venv", "logs", "__pycache__", ".*_cache"))
    if source == "sdist":
        call(sys.executable, "-m", "build", "--no-isolation", "--outdir", "dist", tree)
        target = next(Path("dist").glob("*.whl"))
    else:
        for words in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "all"],
        ):
            subprocess.run(["git", "-C", tree, *words], check=True, capture_output=True)
        target = f"git+{tree.as_uri()}"
    call(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        "site",
        target,
    )
    shutil.rmtree(tree)
    # Without site, the editable install of the checkout is out of reach, and the dependencies come by the path.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path / "site"), *site.getsitepackages()])}
    pmsm_command = (sys.executable, "-S", "site/bin/pmsm")
    call(
        *pmsm_command,
        "train",
        "problem=heat_robin",
        "problem.time_step=0.5",
        "run_dir=r",
        *settings_words(TINY),
        env=environment,
    )
    assert len(call(*pmsm_command, "predict", "r", "--grid", "2", env=environment).splitlines()) == 9


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if any(kind == "yaml" for kind, _ in blocks(p))], ids=lambda p: p.name
)
def test_every_problem_file_in_the_docs_passes_check(cli, page):
    for text in (text for kind, text in blocks(page) if kind == "csv"):
        Path(text.split()[1]).write_text(text, encoding="utf-8")
    for text in (text for kind, text in blocks(page) if kind == "yaml"):
        Path("example.yaml").write_text(text, encoding="utf-8")
        code, out, error = cli("check", "example.yaml")
        assert code == 0 and ("exact satisfies equations" in out) == ("exact:" in text), error


@pytest.mark.parametrize("name", ["tutorial.md", "python.md"])
def test_the_examples_run_as_written_on_the_smoke_budget(cli, name, monkeypatch):
    original, quick = compose.hydra.compose, ["budget=smoke", f"figures={name == 'tutorial.md'}"]
    monkeypatch.setattr(compose.hydra, "compose", lambda config, choices: original(config, [*choices, *quick]))
    for kind, text in blocks(ROOT / "docs" / name):
        if named := re.match(r"# (\w+\.\w+)\n", text):
            Path(named[1]).write_text(text, encoding="utf-8")
        for line in text.splitlines() if kind == "sh" else ():
            code, _, error = cli(*shlex.split(line, comments=True)[1:])
            assert code == 0, (line, error)
    Path("examples.py").write_text(
        "".join(t for kind, t in blocks(ROOT / "docs" / name) if kind == "python"), encoding="utf-8"
    )
    assert runpy.run_path("examples.py")["solution"].finished


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_setting_is_documented_and_every_link_leads_somewhere():
    text = (ROOT / "docs" / "configuration.md").read_text(encoding="utf-8")
    assert not [
        key for key in KEYS if f"`{key}" not in text and not key.startswith("refinement.") and not key.endswith(".name")
    ]
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
            target = page.parent / path if path else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page.name, path, anchor)
