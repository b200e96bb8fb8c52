"""The format version that the files of a run folder carry."""

from lightning_pmsm.errors import InputError

FORMAT_VERSION = 2


def require_known_version(data: object) -> None:
    """Refuse data from a later release, or without a version."""
    version = data.get("format_version") if isinstance(data, dict) else None
    if not isinstance(version, int) or version < 1:
        raise InputError("this file has no format_version, so it is not from a lightning-pmsm run")
    if version > FORMAT_VERSION:
        raise InputError(
            f"this file has format version {version}, newer than the {FORMAT_VERSION} that this release reads; "
            "upgrade lightning-pmsm"
        )
