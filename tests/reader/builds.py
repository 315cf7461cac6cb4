"""Builds of the C reader. They stay in build/, and make brings them up to date."""

import fcntl
import os
import shutil
import subprocess
from functools import cache
from pathlib import Path

from tests.fuzz.sanitizer import SANITIZERS

CHECKOUT = Path(__file__).parents[2]
_SETTINGS = {
    "native": {"CFLAGS": "-O1"},  # Half the time to build.
    "fastest": {},
    "armhf": {"ARCH": "armhf"},
    "none-eabi": {"ARCH": "none-eabi"},
    "sanitized": {"CFLAGS": SANITIZERS},
}
_PROGRAMS = {"armhf": ["arm-linux-gnueabihf-gcc", "qemu-arm-static"], "none-eabi": ["arm-none-eabi-gcc"]}


def missing(kind):
    return [name for name in _PROGRAMS.get(kind, []) if not shutil.which(name)]


@cache
def build(kind, target, out=None, **more):
    """The path of "program", "library" or "describe". Warnings are errors."""
    out, settings = Path(out or CHECKOUT / "build/tests" / kind), _SETTINGS[kind] | more
    suffix = f"-{settings['ARCH']}" if "ARCH" in settings else ""
    name = {"program": f"tncfs-reader{suffix}", "library": f"libtncfs{suffix}.a"}.get(target, target)
    outer = ("LD_PRELOAD", "MAKEFLAGS", "ARCH", "WITHOUT", "CFLAGS")
    environment = {name: value for name, value in os.environ.items() if name not in outer}
    out.mkdir(parents=True, exist_ok=True)
    with open(out / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        arguments = [f"{name}={value}" for name, value in settings.items()]
        command = ["make", "-s", "-f", "tests/reader/Makefile", "CI=1", f"OUT={out}", *arguments, out / name]
        subprocess.run(command, cwd=CHECKOUT, env=environment, check=True)
    return out / name


def command(kind, target):
    """What runs a build. "armhf-plain" is armhf on a processor without NEON."""
    if kind.startswith("armhf"):
        processor = "cortex-a9,neon=off" if kind == "armhf-plain" else "cortex-a8"
        return ["qemu-arm-static", "-cpu", processor, build("armhf", target)]
    return [build(kind, target)]
