"""The crash harness: cuts the power under the filesystem's own workloads, or under a user's program."""

from .campaign import crashtest
from .result import CrashResult, Failure

__all__ = ["CrashResult", "Failure", "crashtest"]
