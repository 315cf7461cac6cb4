"""Builds a copy of the project whose kernels run under AddressSanitizer and UBSan."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
ALLOCATION_LIMIT_MB = 256
MEMORY_LIMIT_MB = 2048

SANITIZERS = "-O1 -g -fno-omit-frame-pointer -fsanitize=address,undefined -fno-sanitize-recover=all"


class BuildError(Exception):
    pass


def _runtime():
    if shutil.which("gcc"):
        found = subprocess.run(["gcc", "-print-file-name=libasan.so"], capture_output=True, text=True)
        if os.path.isabs(path := found.stdout.strip()):
            return path
    raise BuildError("gcc with libasan is missing; install gcc, or run with --no-sanitizer")


def build_sanitized(copy):
    """Fills the empty folder `copy`, and returns the environment variables to run Python there with."""
    runtime = _runtime()
    for name in ("compressors", "flashsim", "fsd", "tools", "tests", "reader", "images"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for name in ("setup.py", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    # setup.py puts its own -O and -g after CFLAGS, so only a wrapper has the last word.
    compiler = copy / "cc"
    compiler.write_text(f'exec gcc "$@" {SANITIZERS}\n')
    command = f"sh {shlex.quote(str(compiler))}"
    build = subprocess.run(
        [sys.executable, "setup.py", "-q", "build_ext", "--inplace"],
        cwd=copy,
        env=os.environ | {"CC": command, "LDSHARED": f"{command} -shared", "TNCFS_KERNELS": ""},
        capture_output=True,
        text=True,
    )
    if build.returncode:
        raise BuildError(f"{build.stdout}{build.stderr}the kernels did not build")
    (copy / "tncfs").symlink_to("tools")
    return {
        "LD_PRELOAD": runtime,
        # Python's own allocator would hide the ends of small objects.
        "PYTHONMALLOC": "malloc",
        # Python leaves memory behind at exit by design; a leak in a kernel meets the memory limit.
        "ASAN_OPTIONS": "detect_leaks=0:quarantine_size_mb=64:malloc_context_size=8"
        f":max_allocation_size_mb={ALLOCATION_LIMIT_MB}:hard_rss_limit_mb={MEMORY_LIMIT_MB}",
        "UBSAN_OPTIONS": "print_stacktrace=1",
    }
