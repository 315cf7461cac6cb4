"""fsck: checks a volume from the checksums up to the directory tree, and repairs it."""

from .run import CheckResult, Problem, check_chip, fsck

__all__ = ["CheckResult", "Problem", "check_chip", "fsck"]
