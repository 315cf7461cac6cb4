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

# Forced inlining copies each check into every one of ARMlib's loops, which then compile slowly.
# A report needs only the lines, which -g1 gives.
SANITIZERS = (
    "-O1 -g1 -Dalways_inline=unused -fno-omit-frame-pointer"
    " -fsanitize=address,undefined -fno-sanitize-recover=all"
)


class BuildError(Exception):
    pass


def _runtime():
    if shutil.which("gcc"):
        found = subprocess.run(["gcc", "-print-file-name=libasan.so"], capture_output=True, text=True)
        if os.path.isabs(path := found.stdout.strip()):
            return path
    raise BuildError("gcc with libasan is missing; install gcc, or run with --no-sanitizer")


def kernels_for(targets):
    """Values of TNCFS_KERNELS. A coder's target needs only that coder's kernels; any other may reach all."""
    if all(name.isidentifier() and any(ROOT.glob(f"compressors/{name}/**/*.pyx")) for name in targets):
        return sorted({f"compressors/{name}/" for name in targets})
    return [""]


def build_sanitized(copy, targets):
    """Fills the empty folder `copy`, and returns the environment variables to run Python there with."""
    runtime, wanted = _runtime(), kernels_for(targets)
    for name in ("compressors", "flashsim", "fsd", "tools", "tests", "reader", "images"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    # The other kernels may still be imported, so they come as they are.
    for kernel in (*ROOT.glob("compressors/**/*.so"), *ROOT.glob("fsd/**/*.so")):
        if not any(part in str(kernel.relative_to(ROOT)) for part in wanted):
            shutil.copy(kernel, copy / kernel.relative_to(ROOT))
    for name in ("setup.py", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    # setup.py puts its own -O and -g after CFLAGS, so only a wrapper has the last word.
    compiler = copy / "cc"
    compiler.write_text(f'exec gcc "$@" {SANITIZERS}\n')
    command = f"sh {shlex.quote(str(compiler))}"
    for part in wanted:
        build = subprocess.run(
            [sys.executable, "setup.py", "-q", "build_ext", "--inplace"],
            cwd=copy,
            env=os.environ | {"CC": command, "LDSHARED": f"{command} -shared", "TNCFS_KERNELS": part},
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
