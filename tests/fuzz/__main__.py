"""Fuzz the parsers, with the kernels under AddressSanitizer and UBSan. See docs/fuzzing.md."""

import argparse
import sys
import tempfile
from pathlib import Path

from .runner import Campaign, find_target, fuzz, target_names
from .sanitizer import ROOT, BuildError, build_sanitized


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument(
        "targets",
        nargs="*",
        metavar="TARGET",
        help=f"{', '.join(target_names())} or a .py file (default: all)",
    )
    parser.add_argument("--seconds", type=float, default=30, help="time for each target (default: 30)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--case", type=int, help="run only this case, to reproduce a failure")
    parser.add_argument("--no-sanitizer", action="store_true", help="use the kernels as they are built now")
    arguments = parser.parse_args()
    if not arguments.seconds > 0:
        parser.error("--seconds must be above 0")
    arguments.targets = arguments.targets or target_names()
    for name in arguments.targets:
        if not find_target(name).is_file():
            parser.error(f"no target {name!r}; choose from {', '.join(target_names())}, or name a .py file")
    return arguments


def main():
    arguments = parse_arguments()
    campaign = Campaign(seed=arguments.seed, seconds=arguments.seconds)
    if arguments.case is not None:
        campaign = Campaign(seed=arguments.seed, first=arguments.case, cases=1)
    failed = False
    with tempfile.TemporaryDirectory(prefix="tncfs-fuzz-") as scratch:
        root, environment = ROOT, {}
        if not arguments.no_sanitizer:
            print("Building the kernels with AddressSanitizer and UBSan", file=sys.stderr)
            root = Path(scratch)
            try:
                environment = build_sanitized(root, arguments.targets)
            except BuildError as error:
                return str(error)
        for name in arguments.targets:
            outcome = fuzz(name, campaign, root, environment)
            if outcome.failure is None:
                print(f"{name}: ok, {outcome.cases:,} cases", flush=True)
                continue
            failed = True
            print(outcome.output, file=sys.stderr)
            where = "while preparing" if outcome.case is None else f"in case {outcome.case}"
            again = f"python -m tests.fuzz --seed {campaign.seed} --case {outcome.case or 0} {name}"
            print(f"{name}: {outcome.failure} {where}; reproduce with: {again}", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
