"""The long proof of the crash models: python -m tests.kernel.models"""

import argparse
import pickle
import sys
import tempfile
from pathlib import Path

from tests.kernel.models import proof
from tests.kernel.models.kernel import observe

PROGRAMS = {"ubifs": 180, "jffs2": 200, "ext4": 75}
_PER_BOOT = 50  # their logs must fit in the guest


def seen(filesystem, programs, seed, store):
    trials = proof.random_trials(filesystem, programs, seed)
    for first in range(0, programs, _PER_BOOT):
        some = trials[first : first + _PER_BOOT]
        file = store / f"{filesystem}-{seed}-{first}-{len(some)}.pickle"
        if not file.exists():
            with tempfile.TemporaryDirectory() as folder:
                file.write_bytes(pickle.dumps(list(zip(some, observe(some, Path(folder)), strict=True))))
        yield from pickle.loads(file.read_bytes())


def main():
    parser = argparse.ArgumentParser(description="Every state that the kernel leaves must be the model's.")
    parser.add_argument("filesystems", nargs="*", metavar="|".join(PROGRAMS), default=list(PROGRAMS))
    parser.add_argument("--programs", type=int, help="for each filesystem")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--store", type=Path, help="keep what the kernel left there, and boot only for the rest"
    )
    given, strays = parser.parse_args(), 0
    if unknown := set(given.filesystems) - set(PROGRAMS):
        parser.error(f"there is no kernel for {min(unknown)}")
    with tempfile.TemporaryDirectory() as folder:
        (store := given.store or Path(folder)).mkdir(exist_ok=True)
        for filesystem in given.filesystems:
            programs, verdicts = given.programs or PROGRAMS[filesystem], []
            for trial, sights in seen(filesystem, programs, given.seed, store):
                verdicts.append(proof.judge(trial, sights))
                for sight in verdicts[-1].strays[:1]:
                    print(f"NOT IN THE MODEL: {proof.describe(trial, sight)}\n", flush=True)
            states, split, allowed, outside = zip(*verdicts, strict=True)
            strays += (count := sum(map(len, outside)))
            print(
                f"{filesystem}: {programs} programs; the kernel left {sum(states):,} different states"
                f" ({sum(split)} with a split write), the model allows {sum(allowed):,}; {count} outside it",
                flush=True,
            )
    return bool(strays)


if __name__ == "__main__":
    sys.exit(main())
