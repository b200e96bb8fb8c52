"""A unit of time that does not depend on the machine: the default command of a fixed commit on burgers2d."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from suites.records import ROOT, Records

UNIT = "9fb6022"


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """Yield a folder with that commit's files."""
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "source.zip")
        subprocess.run(["git", "archive", "-o", archive, commit], cwd=ROOT, check=True)
        shutil.unpack_archive(archive, folder)
        yield Path(folder)


def time_the_unit(records: Records) -> None:
    with checked_out(UNIT) as source:
        records.timed(UNIT, ("problem=burgers2d",), source)
