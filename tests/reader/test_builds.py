"""The builds: without a system, without coders, and into a program of the user's."""

import re
import subprocess

from tests.reader.builds import CHECKOUT, build

C_LIBRARY = {"memchr", "memcmp", "memcpy", "memmove", "memset"}


def test_the_library_needs_no_system_and_has_no_global_state(need):
    listing = subprocess.check_output(["arm-none-eabi-nm", build(need("none-eabi"), "library")], text=True)
    symbols = re.findall(r"^[0-9a-f ]{8} (\w) (\S+)$", listing, re.MULTILINE)
    exported = {name for kind, name in symbols if kind in "TR"}
    wanted = {name for kind, name in symbols if kind == "U"} - exported
    assert {name for name in wanted if not name.startswith(("__", "inflate", "ZSTD_", "lzma_"))} == C_LIBRARY
    assert [name for kind, name in symbols if kind not in "TtRrU"] == []
    assert [name for name in exported if not name.startswith("tncfs_")] == []


def test_the_example_of_the_manual_loads_a_file(tmp_path, exported):
    source, library = CHECKOUT / "docs/examples/reader/load.c", build("native", "library")
    flags = ["-Wall", "-Werror", "-I", CHECKOUT / "reader", "-o", tmp_path / "load"]
    subprocess.run(["cc", *flags, source, library, "-lz", "-lzstd", "-llzma"], check=True)
    loaded = subprocess.check_output([tmp_path / "load", exported.file, "/etc/../large"])
    assert loaded == (exported.tree / "large").read_bytes()


def test_a_coder_that_is_left_out_is_refused_by_name(exported):
    out, without = CHECKOUT / "build/tests/small", "zstd armlib bitmask xml bytecode lzma"
    program = build("native", "program", out, WITHOUT=without, CFLAGS="-O0")
    result = subprocess.run([program, "ls", exported.file], capture_output=True, text=True)
    assert result.returncode == 1 and "needs the coder 'zstd'" in result.stderr
    assert not re.search("zstd|lzma", subprocess.check_output(["ldd", program], text=True))
