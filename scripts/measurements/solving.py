"""Time `pmsm train` apart from its imports: `solving.py WORD...`. Prints the seconds.

It uses only what every release has, so that it can time an earlier one.
"""

import contextlib
import gc
import io
import sys
import time

import lightning_pmsm as pmsm
from lightning_pmsm.cli import main as command_line

if __name__ == "__main__":
    gc.disable()
    assert pmsm.solve  # This loads torch and Lightning.
    gc.freeze()
    gc.enable()
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        assert command_line.main(["train", *sys.argv[1:]]) == 0
    print(time.perf_counter() - start)
