"""The error that users see."""

import os


class Error(Exception):
    """A failure told in one line, which names the cause and the way out."""


class NeedsSimulator(Error):
    def __init__(self, device: str, what: str = "this") -> None:
        super().__init__(f"{what} needs a simulated chip, and {device} is a real device; use an image file")


def describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        named = isinstance(error.filename, str | bytes | os.PathLike)
        return f"{os.fsdecode(error.filename)}: {error.strerror}" if named else error.strerror
    if isinstance(error, MemoryError):
        return "out of memory; allow this process more, or give it a smaller input"
    if isinstance(error, Error | ValueError | ImportError):
        return str(error)
    return f"unexpected {type(error).__name__}: {error}; run again with TNCFS_DEBUG=1 for a traceback"
