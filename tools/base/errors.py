"""The error that users see."""

import os


class Error(Exception):
    """A failure told in one line, which names the cause and the way out."""


def describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        named = isinstance(error.filename, str | bytes | os.PathLike)
        return f"{os.fsdecode(error.filename)}: {error.strerror}" if named else error.strerror
    if isinstance(error, Error | ValueError | ImportError):
        return str(error)
    return f"unexpected {type(error).__name__}: {error}; run again with TNCFS_DEBUG=1 for a traceback"
