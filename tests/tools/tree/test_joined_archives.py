"""Archives joined with cat: every byte is read or reported, and a later one lies over an earlier one."""

import gzip
import io
import itertools
import os
import random
import stat
import tarfile

import pytest
from tncfs.base.errors import Error

from tests.tools.tree.test_tar_input import COMPRESSORS
from tests.tools.tree.trees import archive, member, read

PACKERS = [name for name in COMPRESSORS if name != "plain"]
A, B = (archive(member(name, random.Random(name).randbytes(700))).read() for name in "ab")


def names(data, **options):
    return b"".join(read(io.BytesIO(data), **options))


@pytest.mark.parametrize(("first", "second"), list(itertools.product(PACKERS, PACKERS)))
def test_streams_of_any_formats_with_any_padding(first, second):
    a, b = COMPRESSORS[first](A), COMPRESSORS[second](B)
    # The last one puts the second magic number across two reads.
    for padding in (0, 1, 4, 200_000, 65535 - len(a)):
        assert names(a + bytes(padding) + b + bytes(padding)) == b"ab"


@pytest.mark.parametrize("name", PACKERS)
def test_a_later_stream_that_is_damaged_or_cut_is_reported(name):
    a, b = COMPRESSORS[name](A), COMPRESSORS[name](B)
    flipped = [b[:at] + bytes([b[at] ^ 16]) + b[at + 1 :] for at in (0, 1, 40, len(b) // 2, len(b) - 3)]
    for bad in [*flipped, *(b[:at] for at in (1, 3, 7, 100, len(b) - 1)), B, b"\n", b"a signature" * 99]:
        with pytest.raises(Error, match=f"(corrupt|truncated).* at byte {len(a)}"):
            names(a + bad)


@pytest.mark.parametrize("name", COMPRESSORS)
@pytest.mark.parametrize("tail", [b"\n", b"a signature" * 99, gzip.compress(B, mtime=0)], ids=len)
def test_data_after_the_end_marker_is_reported(name, tail):
    with pytest.raises(Error, match=f"after its end marker, what starts at byte {len(A)} is no tar"):
        names(COMPRESSORS[name](A + tail), no_end_marker=True)


def test_a_stream_that_is_not_ready_is_not_at_its_end():
    reader, writer = os.pipe2(os.O_NONBLOCK)
    with open(reader, "rb", buffering=0) as stream, open(writer, "wb", buffering=0) as feed:
        feed.write(A)
        with pytest.raises(Error, match="non-blocking"):
            read(stream)


@pytest.mark.parametrize("name", ["plain", "gzip"])
@pytest.mark.parametrize("end", [512 + 700, 3 * 512, 3 * 512 + 100], ids=["data", "padding", "marker"])
def test_a_missing_end_marker_is_named_and_can_be_accepted(name, end):
    data = COMPRESSORS[name](A + B[:end])
    with pytest.raises(Error, match=r"no end marker after b\b.*--no-end-marker"):
        names(data)
    assert read(io.BytesIO(data), no_end_marker=True) == read(io.BytesIO(A + B))


def test_the_option_accepts_no_other_cut():
    data = archive("a", member("b" * 200, b"x" * 700)).read()
    for end in (512 + 9, 1024, 1024 + 400, 1536, 2048, 2048 + 699):
        with pytest.raises(Error, match="is truncated"):
            names(data[:end], no_end_marker=True)


def folder(name, **fields):
    return member(name, type=tarfile.DIRTYPE, **fields)


def symlink(name, target):
    return member(name, type=tarfile.SYMTYPE, linkname=target)


def layers(target="usr/lib", listed=True, **options):
    base = archive(symlink("lib", target), folder("usr/lib", mode=0o751), member("usr/lib/libc", b"c"))
    overlay = archive(
        *[folder("lib", mode=0o700), folder("lib/modules", mode=0o750)] * listed,
        member("lib/modules/x.ko", b"x"),
        member("lib/libc", b"newer"),
        member("same", type=tarfile.LNKTYPE, linkname="lib/modules/x.ko"),
        symlink("other", "/lib"),
    )
    return read(io.BytesIO(base.read() + overlay.read()), **options)


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize("target", ["usr/lib", "/usr/lib/", "../../../usr/./lib"])
def test_files_go_where_a_symlink_to_a_directory_leads(target, listed):
    found = layers(target, listed)
    assert (
        b" ".join(found) == b" lib other same usr usr/lib usr/lib/libc usr/lib/modules usr/lib/modules/x.ko"
    )
    assert found[b"lib"]["target"] == target.encode()
    assert found[b"usr/lib"]["mode"] == stat.S_IFDIR | 0o751
    assert found[b"usr/lib/modules"]["mode"] == stat.S_IFDIR | (0o750 if listed else 0o755)
    assert found[b"usr/lib/libc"]["data"] == b"newer"
    assert found[b"usr/lib/modules/x.ko"]["inode"] == b"same"


@pytest.mark.parametrize("pattern", ["/lib/modules", "/usr/lib/modules"])
def test_either_name_excludes(pattern):
    found = layers(exclude=[pattern])
    assert not any(b"modules" in path for path in found)
    assert found[b"same"]["data"] == b"x"


def test_chains_of_links_and_a_directory_that_comes_later():
    links = [symlink("lib64", "lib"), symlink("lib", "usr/lib")]
    found = read(archive(*links, folder("lib64"), "lib64/ld.so", "usr/lib/libc"))
    assert list(found) == [b"", b"lib", b"lib64", b"usr", b"usr/lib", b"usr/lib/ld.so", b"usr/lib/libc"]


def test_a_member_follows_the_link_of_its_time():
    found = read(archive("v1/a", "v2/a", symlink("now", "v1"), "now/b", symlink("now", "v2"), "now/c"))
    assert [path for path in found if b"/" in path] == [b"v1/a", b"v1/b", b"v2/a", b"v2/c"]


@pytest.mark.parametrize("target", ["nowhere", "file", "link"])
def test_a_directory_replaces_any_other_symlink(target):
    found = read(archive("file", symlink("link", target), folder("link"), "link/x"))
    assert list(found) == [b"", b"file", b"link", b"link/x"]
