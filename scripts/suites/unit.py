"""A unit of time that does not depend on the machine: the default command of a fixed commit on burgers2d."""

import shutil
import subprocess
import tempfile
from pathlib import Path

from suites.records import ROOT, Records

UNIT = "9fb6022"


def time_the_unit(records: Records) -> None:
    """Run that commit from a folder of its own."""
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "source.zip")
        subprocess.run(["git", "archive", "-o", archive, UNIT], cwd=ROOT, check=True)
        shutil.unpack_archive(archive, folder)
        records.timed(UNIT, ("problem=burgers2d",), Path(folder))
