"""This code in turn with the last release, on an otherwise idle machine."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from suites.records import PAPER, QUIET, ROOT, Records
from suites.training import LONG, problem_files

RELEASE = "9fb6022"
TO_A_THOUSANDTH = ("tolerance=1e-3", QUIET)
ITS_ERRORS = {"burgers2d": 3e-8, "parabolic2d": 2e-5, "fokker_planck3d": 5e-7, "burgers6d": 3e-8}
"""About what the release reaches by default, relative to the variation."""
WITHOUT_A_PARTNER = {
    "burgers1d": ("problem=burgers1d", "tolerance=1e-6"),
    "ks": (problem_files("hard")["ks"], "budget=thorough", "tolerance=1e-2"),
    **{name: (path,) for name, path in problem_files("curved").items()},
}
"""The release takes minutes for these, or fails. Their unit of time is its default command on burgers2d."""


class Pairing(NamedTuple):
    """The words of one run of the release, and those of the runs of this code that are compared with it."""

    name: str
    earlier: tuple[str, ...]
    now: dict[str, tuple[str, ...]]


def pairings() -> Iterator[Pairing]:
    """List what is run. The release has no pilot."""
    for name in PAPER:
        problem = f"problem={name}"
        precise = (problem, f"tolerance={ITS_ERRORS[name]:g}")
        yield Pairing(f"default-{name}", (problem,), {"now": (problem,), "precise": precise})
        yield Pairing(f"paper-{name}", (problem, *TO_A_THOUSANDTH), {"now": (problem, *TO_A_THOUSANDTH, "pilot=false")})
    for folder in ("hard", "jumps", "shapes"):
        for name, path in problem_files(folder).items():
            if name not in LONG:
                yield Pairing(f"cases-{name}", words := (str(ROOT / path), *TO_A_THOUSANDTH), {"now": words})


@contextmanager
def checked_out() -> Iterator[Path]:
    """Give a folder that holds the release."""
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "source.zip")
        subprocess.run(["git", "archive", "-o", archive, RELEASE], cwd=ROOT, check=True)
        shutil.unpack_archive(archive, folder)
        yield Path(folder)


def release(records: Records) -> None:
    with checked_out() as earlier:
        for name, words, now in pairings():
            records.timed(f"{name}-{RELEASE}", words, earlier)
            for label, own_words in now.items():
                records.timed(f"{name}-{label}", own_words)
    for name, words in WITHOUT_A_PARTNER.items():
        records.timed(f"alone-{name}", (*words, QUIET))
