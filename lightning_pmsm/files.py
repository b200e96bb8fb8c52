"""Reading text as people save it, and writing files whole or not at all."""

import io
import itertools
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lightning_pmsm.errors import InputError

PathLike = str | os.PathLike[str]

_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
"""Among more, a lone ° or µ in a table of numbers would be taken for a letter of some other script."""
_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0, 2.0)
"""A rename that is refused is tried again after each of these pauses, in seconds."""


def existing_file(path: PathLike) -> Path:
    """Return the path, and refuse it unless it is a file that can be read."""
    file = Path(path)
    if not file.is_file():
        raise InputError("this is a folder, not a file" if file.is_dir() else "no such file")
    if not os.access(file, os.R_OK):
        raise InputError("no permission to read this file")
    return file


def read_text(path: PathLike, advice: str = "save it as plain text") -> str:
    """Return the text of a user's file, with its lines ended by newlines. DOS ends a file with Ctrl-Z."""
    import chardet

    content = existing_file(path).read_bytes().removesuffix(b"\x1a")
    if not (encoding := chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS)["encoding"]):
        raise InputError(f"this is no text file; {advice}")
    return io.TextIOWrapper(io.BytesIO(content), encoding, errors="replace").read().replace("\ufeff", "")


def _replace(scratch: Path, target: Path) -> None:
    """Rename a file, with retries. Windows refuses while a reader or a virus scanner briefly has the target open."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            scratch.replace(target)
            return
        time.sleep(pause)
    scratch.replace(target)


@contextmanager
def written_whole(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which takes its place if the block ends well."""
    target = Path(path)
    scratch = target.with_name(f".partial-{secrets.token_hex(4)}{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as stream:
            os.fsync(stream.fileno())
        _replace(scratch, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(target)) from error
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text, whole or not at all."""
    with written_whole(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_bytes(path: PathLike, content: bytes | memoryview) -> None:
    """Write bytes, whole or not at all."""
    with written_whole(path) as scratch:
        scratch.write_bytes(content)


def new_output(path: PathLike, overwrite: bool) -> Path:
    """Check, before any work, that a result may be written to `path`."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder; name a file")
    if target.exists() and not overwrite:
        raise InputError(f"{target} exists; choose another name, or pass --force to replace it")
    if not target.parent.is_dir():
        raise InputError(f"{target}: the folder {target.parent} does not exist")
    return target


def fresh_file(path: Path) -> Path:
    """Return this path, or if it is taken the first free one with a number after its stem."""
    numbered = (path.with_stem(f"{path.stem}_{k}") for k in itertools.count(2))
    return next(free for free in itertools.chain([path], numbered) if not free.exists())


def fresh_folder(parent: Path) -> Path:
    """Make a folder named after the present time, with a number added if that name is taken."""
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S")
    for attempt in itertools.count(1):
        folder = parent / (stamp if attempt == 1 else f"{stamp}_{attempt}")
        try:
            folder.mkdir(parents=True)
        except (PermissionError, NotADirectoryError) as error:
            raise InputError(f"cannot create {folder} ({error.strerror}); choose a place with run_dir=") from None
        except FileExistsError:
            continue
        break
    return folder
