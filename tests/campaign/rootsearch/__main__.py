"""The whole search of the root pointer: `python -m tests.campaign.rootsearch`. `make campaign` runs it."""

import argparse
import os
import sys
import time

from .plans import WHOLE
from .search import Breach, Search


def _passes(name: str, jobs: int) -> bool:
    print(f"{name}: ", end="", flush=True)
    search = Search(WHOLE[name])
    start = time.monotonic()
    try:
        search.run(jobs)
    except Breach as breach:
        print(breach)
        return False
    seconds = time.monotonic() - start
    print(f"{search.states:,} states, {search.mounts:,} mounts, {seconds:.0f} s, no breach")
    return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plans", nargs="*", help=f"by default all of: {', '.join(WHOLE)}")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes; by default one a core")
    given = parser.parse_args()
    if unknown := set(given.plans) - set(WHOLE):
        parser.error(f"there is no plan {min(unknown)!r}")
    have_passed = [_passes(name, given.jobs) for name in given.plans or WHOLE]
    return 0 if all(have_passed) else 1


if __name__ == "__main__":
    sys.exit(main())
