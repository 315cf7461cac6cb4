"""A flash filesystem in userspace. The names below are the whole public API; every module is private."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from flashsim import PowerCut

    from .build import mkfs
    from .check import fsck
    from .crash import crashtest
    from .errors import Error
    from .mounting import Mount, mount
    from .summary import info
    from .unpack import extract
    from .volume import Volume, open

__all__ = [
    "Error",
    "Mount",
    "PowerCut",
    "Volume",
    "crashtest",
    "extract",
    "fsck",
    "info",
    "mkfs",
    "mount",
    "open",
]

# Loaded on first use, so that each command pays only for its own imports.
_HOMES = {
    "Error": ".errors",
    "Mount": ".mounting",
    "PowerCut": "flashsim",
    "Volume": ".volume",
    "crashtest": ".crash",
    "extract": ".unpack",
    "fsck": ".check",
    "info": ".summary",
    "mkfs": ".build",
    "mount": ".mounting",
    "open": ".volume",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
