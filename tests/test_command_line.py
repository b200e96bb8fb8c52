import csv
import json
import subprocess
import sys
from pathlib import Path

import hydra
import pytest
from helpers import TINY, in_new_process, problem, problem_file, settings_words, wandb_records
from hydra.core.global_hydra import GlobalHydra

import lightning_pmsm as pmsm
from lightning_pmsm.config.compose import GROUPS, options
from lightning_pmsm.plain_yaml import read_yaml


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("method=pmsn", "did you mean 'pmsm'"),
        ("metod=pmsm", "did you mean 'method'"),
        ("+sed=1", "did you mean 'seed'"),
        ("problem=burger2d", "did you mean 'burgers2d'"),
        ("budget.row=5", "did you mean 'budget.rows'"),
        ("optimizer.name=adma", "did you mean 'adam'"),
        ("trainer.device=2", "did you mean 'trainer.devices'"),
        ("trainer.accelerator=gpuu", "did you mean 'gpu'"),
        ("trainer.strategy=dpp", "did you mean 'ddp'"),
        ("trainer.precision=16-mixed", "64-true"),
        ("trainer.devices=0", "devices"),
        ("trainer.logger=false", "logger=csv"),
        ("seed=one", "seed"),
        ("budget.rows=-1", "budget.rows"),
        ("seed=0,1", "add -m"),
        ("--multirum", "--multirun"),
        ("missing.yaml", "no such file"),
        ("network.width=3000", "GiB of memory"),
        ("budget.particles=1e9", "budget.particles"),
    ],
)
def test_a_bad_setting_exits_2_before_anything_is_written(cli, word, message):
    code, _, error = cli("train", word)
    assert code == 2 and message in error and error.count("\n") == 1
    assert not Path("logs").exists()


@pytest.mark.parametrize("group", GROUPS)
def test_every_config_file_composes(group):
    for option in options(group):
        settings = pmsm.configure(**{group: option})
        chosen = getattr(settings, group)
        assert group == "network" or getattr(chosen, "name", chosen) == option.removesuffix("_annealed")


def test_a_callers_own_hydra_is_left_alone(tmp_path):
    (tmp_path / "theirs.yaml").write_text("a: 1")
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert pmsm.configure(seed=3).seed == 3
        assert hydra.compose("theirs").a == 1
    assert not GlobalHydra.instance().is_initialized()


@pytest.mark.parametrize("words", [["--help"], ["trian"], ["predict", "--help"], ["train", "method=nope"]])
def test_help_and_typos_answer_without_torch(words):
    script = (
        "import sys, atexit; atexit.register(lambda: print('torch' in sys.modules)); import lightning_pmsm.__main__"
    )
    done = in_new_process([sys.executable, "-c", script, *words])
    assert done.stdout.endswith("False\n") and done.returncode == (0 if "--help" in words else 2)
    assert words != ["trian"] or "did you mean 'train'" in done.stderr


def test_a_smoke_run_leaves_the_whole_run_folder(cli):
    name = "../$x^ ${oc.env:HOME}"
    code, out, error = cli(
        "train", problem_file({**problem().to_dict(), "name": name}), "budget=smoke", "method=wr_pmsm"
    )
    (folder,) = Path("logs").glob("*/*")
    assert (
        code == 0
        and "left" in error
        and all(word in out for word in ("method=wr_pmsm", "relative L2", "verdict", str(folder)))
    )
    assert {path.name for path in (folder / "figures").iterdir()} == {
        "solution.png",
        "error.png",
        "samples.png",
        "history.png",
    }
    summary = json.loads((folder / "summary.json").read_text())
    assert {"format_version", "wall_seconds", "held_out_residuals", "rel_l2", "linf"} < set(summary)
    assert summary["status"] == "completed" and read_yaml(folder / "config.yaml")["problem"]["name"] == name
    with (folder / "metrics.csv").open() as stream:
        rows = [row for row in csv.DictReader(stream) if row["network"] == "solution"]
    assert [row["stage"] for row in rows] == ["initial", *["extension"] * 3, "refinement"]
    assert [float(row["window_start"]) for row in rows] == [0, 0, 0.125, 0.25, 0]


def test_an_existing_folder_is_never_overwritten(cli, run):
    before = (run / "summary.json").read_bytes()
    for flags in ([], ["-m"]):
        code, _, error = cli("train", problem_file(), f"run_dir={run}", *flags)
        assert code == 2 and "already exists" in error and (run / "summary.json").read_bytes() == before


def test_wandb_goes_offline_without_a_login_and_keeps_its_id(cli, monkeypatch, tmp_path):
    for name in ("WANDB_MODE", "WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("NETRC", str(tmp_path / "none"))
    monkeypatch.setenv("WANDB_BASE_URL", "http://127.0.0.1:9")
    definitions = {"k": {"table": {"x": [0, 1], "k": [0.1, 0.1]}}}
    path = problem_file(definitions=definitions, equations="u_t = k*u_xx", outputs={"middle": "u(x=0.5, t=0.5)"})
    code, _, error = cli("train", path, "budget=smoke", "logger=wandb", "run_dir=r", "trainer.max_epochs=3")
    assert code == 0 and "logged offline" in error
    assert cli("resume", "r")[0] == 0
    ((run_id, logged),) = wandb_records("r").items()
    assert run_id == read_yaml("r/config.yaml")["logger"]["id"]
    assert logged["config"]["budget"]["rows"] == 200 and logged["config"]["problem"]["initial"] == "u = sin(pi*x)"
    assert logged["config"]["problem"]["definitions"] == {"k": {"table": "tables/table_1.csv"}}
    keys = {key for row in logged["history"] for key in row}
    assert {"loss/equations", "loss/initial", "rel_l2", "time_reached", "samples/on_structure"} < keys
    assert any(key.startswith("figures/solution") for key in keys)
    assert [row["phase"] for row in logged["history"] if "phase_steps" in row] == list(range(1, 10))
    assert logged["summary"]["rel_l2"] == pmsm.load("r").summary["rel_l2"]
    assert logged["summary"]["outputs"]["middle"]["value"] == pytest.approx(pmsm.load("r").predict([[0.5, 0.5]]).item())


@pytest.mark.slow
def test_a_sweep_gives_each_job_its_folder_and_wandb_run_and_ends_with_a_table(cli):
    mine = problem_file(problem().to_dict() | {"name": "=1+1", "parameters": {"a": 1}})
    code, out, _ = cli(
        "train", mine, "-m", "problem.parameters.a=2,3", "logger=wandb", "run_dir=s", *settings_words(TINY)
    )
    with Path("s/sweep.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert code == 0 and out.count("completed") == 2
    assert [(row["problem"], row["problem.parameters.a"]) for row in rows] == [("'=1+1", "2"), ("'=1+1", "3")]
    assert [pmsm.load(f"s/{k}").problem.parameters["a"] for k in range(2)] == [2, 3]
    assert len(wandb_records("s/0") | wandb_records("s/1")) == 2


def test_a_sweep_is_checked_whole_before_its_first_job(cli):
    assert cli("train", "-m", "method=pmsm,nope", "run_dir=s")[0] == 2 and not Path("s").exists()


@pytest.mark.parametrize("words", [["joblib", "hydra.launcher.n_jobs=2"], ["submitit_local"]], ids=lambda w: w[0])
@pytest.mark.slow
def test_a_launcher_runs_the_jobs_and_one_may_fail(cli, words):
    root = Path("my sweep, (1)")
    failing = problem_file(name="failing.yaml", equations="u_t = 0.1*u_xx + log(u - 5)", exact=None)
    words = [problem_file(), failing, f"hydra/launcher={words[0]}", *words[1:], f"run_dir={root}"]
    code, out, _ = cli("train", "-m", *words, *settings_words(TINY))
    with (root / "sweep.csv").open() as stream:
        assert [row["status"] for row in csv.DictReader(stream)] == ["completed", "failed"]
    assert code == 1 and "completed" in out and pmsm.load(root / "0").finished
    assert {path.name for path in Path().iterdir()} == {"problem.yaml", "failing.yaml", root.name}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["hydra/launcher=joblib"], "add -m"),
        (["-m", "hydra/launcher=joblb"], "did you mean 'joblib'"),
        (["-m", "hydra.launcher.n_jobs=2"], "name one launcher"),
        (["-m", "hydra/launcher=joblib", "hydra.launcher.jobs=2"], "hydra.launcher.jobs"),
        (["-m", "hydra/launcher=submitit_slurm", "trainer.devces=2"], "trainer.devices"),
    ],
)
def test_a_launcher_is_checked_before_any_job(cli, words, message):
    code, _, error = cli("train", problem_file(), *words, "run_dir=s")
    assert code == 2 and message in error and not Path("s").exists()


@pytest.mark.parametrize("command", ["check", "predict"])
def test_what_does_not_train_loads_none_of_the_slow_libraries(command):
    pmsm.solve(problem(), run_dir="r", **TINY | {"budget.final_steps": 0})
    words = {"check": ["check", "problem=burgers2d"], "predict": ["predict", "r", "--grid", "2"]}[command]
    slow = ["lightning", "matplotlib", "torchdiffeq", "scipy.interpolate", "scipy.sparse", "scipy.linalg", "wandb"]
    code = f"import sys, lightning_pmsm.cli.main as m; assert not (m.main({words}) or {{*{slow}}} & {{*sys.modules}})"
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
