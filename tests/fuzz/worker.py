"""The process that runs a target's cases. It notes each case in a file first, because it may die in it."""

import faulthandler
import importlib.util
import json
import os
import random
import resource
import sys
import time
from pathlib import Path

from .runner import Campaign
from .sanitizer import ALLOCATION_LIMIT_MB

_PREPARE_SECONDS = 300


def load(path):
    specification = importlib.util.spec_from_file_location(f"tests.fuzz.targets.{path.stem}", path)
    sys.modules[specification.name] = target = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(target)
    return target


def limit_memory():
    """Allows so much beyond what preparing took. Data is limited, so mapped files do not count."""
    pages = int(Path("/proc/self/statm").read_text().split()[5])
    limit = pages * resource.getpagesize() + (ALLOCATION_LIMIT_MB << 20)
    resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))


def main(path, progress_path, campaign):
    # The sanitizer has its own limits and crash reports. Its shadow memory would break an rlimit.
    sanitized = "libasan" in os.environ.get("LD_PRELOAD", "")
    if not sanitized:
        faulthandler.enable()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    # This watchdog needs no GIL, so it also ends a loop inside a kernel.
    faulthandler.dump_traceback_later(_PREPARE_SECONDS, exit=True)
    target = load(path)
    if not sanitized:
        limit_memory()
    progress = os.open(progress_path, os.O_WRONLY)
    case, deadline = campaign.first, time.monotonic() + campaign.seconds
    while case - campaign.first < campaign.cases and time.monotonic() < deadline:
        os.pwrite(progress, b"running %22d" % case, 0)
        faulthandler.dump_traceback_later(campaign.hang_seconds, exit=True)
        target.run(random.Random(f"{campaign.seed}:{case}"))
        case += 1
    os.pwrite(progress, b"finished %21d" % case, 0)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], Campaign(*json.loads(sys.argv[3])))
