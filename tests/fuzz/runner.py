"""Runs one target in a process of its own, and says how that process ended."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from .sanitizer import ROOT

_TARGETS = Path("tests/fuzz/targets")

# What the worker's output shows for each kind of failure; the first that matches counts.
_SIGNS = {
    "unbounded allocation": ("allocation-size-too-big", "rss limit exhausted", "MemoryError"),
    "hang": ("Timeout (",),
    "memory error": ("ERROR: AddressSanitizer",),
    "undefined behaviour": ("runtime error:",),
    "exception": ("Traceback (most recent call last)",),
}


class Campaign(NamedTuple):
    """Cases from `first` on, until `cases` are done or `seconds` have passed."""

    seed: int = 0
    first: int = 0
    cases: int = sys.maxsize
    seconds: float = float("inf")
    hang_seconds: float = 20


class Outcome(NamedTuple):
    cases: int
    """How many passed."""
    failure: str | None
    case: int | None
    """The case that failed; None if the target failed before its first."""
    output: str


def target_names():
    return sorted(path.stem for path in (ROOT / _TARGETS).glob("[!_]*.py"))


def find_target(name, root=ROOT):
    return Path(name).resolve() if name.endswith(".py") else root / _TARGETS / f"{name}.py"


def fuzz(name, campaign, root=ROOT, environment=None):
    """Runs the target against the project in `root`, up to its first failure."""
    with tempfile.NamedTemporaryFile("r") as progress:
        arguments = [str(find_target(name, root)), progress.name, json.dumps(campaign)]
        worker = subprocess.run(
            [sys.executable, "-m", "tests.fuzz.worker", *arguments],
            cwd=root,
            env=os.environ | {"PYTHONPATH": str(root), "OPENBLAS_NUM_THREADS": "1"} | (environment or {}),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
        )
        state, _, number = progress.read().partition(" ")
    case = int(number) if number else None
    passed = 0 if case is None else case - campaign.first
    if state == "finished" and not worker.returncode:
        return Outcome(passed, None, None, worker.stdout)
    kinds = (kind for kind, signs in _SIGNS.items() if any(sign in worker.stdout for sign in signs))
    return Outcome(passed, next(kinds, "crash"), case, worker.stdout)
