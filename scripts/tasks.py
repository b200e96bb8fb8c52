"""What `make run`, `make test`, `make bench` and `make gpu` do. Without make:  python scripts/tasks.py run

This runs before anything is installed, and must get far enough on an old Python to say that it is too old.
"""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
SUPPORTED = ("3.11", "3.12", "3.13")
PYTEST = "-m pytest -n 2 --dist worksteal -m 'not slow'"
TASKS = {
    "run": (".", ["-m lightning_pmsm train problem=burgers2d"]),
    "bench": (".", ["scripts/bench.py"]),
    "gpu": (".", ["scripts/gpu.py"]),
    "test": (".[test]", ["-m ruff check .", "-m ruff format --check .", "-m mypy -n 2", PYTEST]),
}
"""What each task installs, and the arguments of each Python that it then runs."""
INSTALL = "pip install -q --no-compile -c constraints.txt --editable"
"""Most modules are never imported. The others are compiled by their first import, which `call` lets keep that."""


def python_in(venv: Path, system: str = os.name) -> Path:
    return venv / "Scripts" / "python.exe" if system == "nt" else venv / "bin" / "python"


def version_of(python: Path) -> str:
    try:
        words = [str(python), "-c", "import sys; print('%d.%d' % sys.version_info[:2])"]
        return subprocess.check_output(words, text=True).strip()
    except (OSError, subprocess.CalledProcessError):
        return "that does not start"


def call(python: Path, *words: str) -> None:
    print("python", shlex.join(words), flush=True)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    subprocess.run([str(python), *words], cwd=ROOT, env=environment, check=True)


def install(task: str) -> None:
    """Bring .venv up to date. A new one that fails is removed, so that the next try may use another Python."""
    stamp, new = VENV / f".{task}", not VENV.exists()
    if (version := version_of(Path(sys.executable) if new else python_in(VENV))) not in SUPPORTED:
        cause, remedy = ("this is", "") if new else (".venv holds a", "remove .venv, and ")
        sys.exit(f"{cause} Python {version}; {remedy}use {', '.join(SUPPORTED)}, as in: make {task} PYTHON=python3.11")
    changed = max((ROOT / name).stat().st_mtime for name in ("pyproject.toml", "constraints.txt"))
    if stamp.exists() and stamp.stat().st_mtime >= changed:
        return
    try:
        if new:
            call(Path(sys.executable), "-m", "venv", str(VENV))
        call(python_in(VENV), "-m", *INSTALL.split(), TASKS[task][0])
    except BaseException:
        if new:
            shutil.rmtree(VENV, ignore_errors=True)
        raise
    for done in {"run", task}:
        (VENV / f".{done}").touch()


def main(words: "list[str]") -> int:
    if len(words) != 1 or words[0] not in TASKS:
        sys.exit(f"name one task: {', '.join(TASKS)}")
    try:
        install(words[0])
        for command in TASKS[words[0]][1]:
            call(python_in(VENV), *shlex.split(command))
    except subprocess.CalledProcessError as error:
        return error.returncode
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
