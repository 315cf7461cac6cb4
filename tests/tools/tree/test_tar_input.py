import bz2
import gzip
import io
import lzma
import os
import random
import stat
import subprocess
import sys
import tarfile

import pytest
import zstandard
from tncfs.base.errors import Error
from tncfs.tree import read_tree, write_tar

from tests.tools.tree.trees import NOW, archive, describe, member, needs_root, read, sample, unprivileged

GNU_TAR = ["tar", "--sparse", "--xattrs", "--xattrs-include=*"]
COMPRESSORS = {
    "plain": bytes,
    "gzip": gzip.compress,
    "xz": lzma.compress,
    "bzip2": bz2.compress,
    "zstd": zstandard.ZstdCompressor(write_checksum=True).compress,
}


def made_by(command, root):
    return io.BytesIO(subprocess.check_output([*command, "-cf", "-", "-C", root, "."]))


def sample_tar():
    stream = io.BytesIO()
    write_tar(sample(), stream)
    return stream.getvalue()


@needs_root
@pytest.mark.parametrize("sparse", ["0.0", "0.1", "1.0"])
def test_pax_of_gnu_tar_keeps_everything(sample_directory, sparse):
    stream = made_by([*GNU_TAR, "--format=pax", f"--sparse-version={sparse}"], sample_directory)
    assert read(stream) == describe(sample())


@needs_root
@pytest.mark.parametrize("options", [["--format=gnu"], ["--format=gnu", "--incremental"]])
def test_gnu_format_keeps_all_that_it_holds(sample_directory, options):
    expected = describe(sample())
    for fields in expected.values():
        fields.update(xattrs={}, time=fields["time"] // 10**9 * 10**9)
    assert read(made_by(["tar", "--sparse", *options], sample_directory)) == expected


@needs_root
@pytest.mark.parametrize("command", [["tar", "--acls"], ["bsdtar"]])
def test_acls_in_text_form_become_xattrs(sample_directory, command):
    found = read(made_by([*command, "--format=pax"], sample_directory))
    for path in (b"shared", b"home/" + b"d" * 255):
        assert found[path] == describe(sample())[path]


@needs_root
def test_pax_of_bsdtar_keeps_everything(sample_directory):
    found, expected = read(made_by(["bsdtar", "--format=pax"], sample_directory)), describe(sample())
    expected[b"empty"]["time"] = found[b"empty"]["time"]  # bsdtar miswrites fractions before 1970
    assert found == expected


@pytest.mark.parametrize("format", ["v7", "ustar", "oldgnu"])
def test_old_formats(tmp_path, format):
    path = "d" * (40 if format == "v7" else 90) + "/" + "f" * 50
    (tmp_path / path).parent.mkdir()
    (tmp_path / path).write_bytes(b"data")
    found = read(made_by(["tar", f"--format={format}"], tmp_path))
    assert [fields["data"] for fields in found.values()] == [None, None, b"data"]
    assert path.encode() in found


@pytest.mark.parametrize("format", ["gnu", "pax"])
def test_holes_are_not_read(tmp_path, format):
    with open(tmp_path / "disk", "wb") as disk:
        disk.seek(20 << 30)
        disk.write(b"end")
    with read_tree(made_by(["tar", "--sparse", f"--format={format}"], tmp_path), now_ns=NOW) as tree:
        content = tree[1].node.content
        assert list(content.extents()) == [(20 << 30, 3)]
        assert content.read((20 << 30) - 2, 100) == b"\0\0end"
        assert content.read(21 << 30, 1) == b""


@pytest.mark.parametrize("name", COMPRESSORS)
def test_compression_is_told_from_the_content_without_root(open_path, name):
    plain, compress = sample_tar(), COMPRESSORS[name]
    data = compress(plain[:700]) + compress(plain[700:])  # as parallel compressors write
    path = open_path / "no suffix"
    path.write_bytes(data)
    path.chmod(0o644)
    with unprivileged(open_path):
        found = [read(path), read(str(path)), read(io.BytesIO(data))]
    assert found == [describe(sample())] * 3


def test_pipes(tmp_path, monkeypatch):
    (tmp_path / "a.tgz").write_bytes(gzip.compress(sample_tar()))
    drip = ["dd", f"if={tmp_path}/a.tgz", "bs=7", "status=none"]
    with subprocess.Popen(drip, stdout=subprocess.PIPE) as writer:
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(writer.stdout))
        assert read("-") == describe(sample())
    with subprocess.Popen(drip, stdout=subprocess.PIPE) as writer:  # --root <(...)
        assert read(f"/dev/fd/{writer.stdout.fileno()}") == describe(sample())


def test_a_terminal_is_not_waited_for(monkeypatch):
    master, slave = os.openpty()
    with open(master), open(slave) as terminal:
        monkeypatch.setattr(sys, "stdin", terminal)
        with pytest.raises(Error, match="standard input is not a pipe"):
            read("-")


@pytest.mark.parametrize("name", ["a/b", "./a/b", "/a/b", "a//./b"])
def test_spellings_of_a_path_and_missing_parents(name):
    found = read(archive(name))
    assert list(found) == [b"", b"a", b"a/b"]
    assert (found[b"a"]["mode"], found[b"a"]["owner"], found[b"a"]["time"]) == (0o40755, (0, 0), NOW)


def test_late_parents_keep_their_attributes():
    late = [member(name, type=tarfile.DIRTYPE, mode=0o700, uid=5) for name in ("a", ".")]
    found = read(archive("a/b", *late))
    assert [(found[path]["mode"], found[path]["owner"]) for path in (b"", b"a")] == [(0o40700, (5, 0))] * 2


def test_later_members_replace_earlier_ones_but_not_their_links():
    link = member("link", type=tarfile.LNKTYPE, linkname="./a")
    folder = member("b", type=tarfile.DIRTYPE)
    found = read(archive(member("a", b"old"), link, member("./a", b"new"), "b", folder, "b/c"))
    assert (found[b"a"]["data"], found[b"link"]["data"]) == (b"new", b"old")
    assert stat.S_ISDIR(found[b"b"]["mode"])


def test_joined_archives_are_read_to_the_end():
    assert list(read(io.BytesIO(archive("a").read() + archive("b").read()))) == [b"", b"a", b"b"]


def test_an_archive_without_members_is_an_empty_tree():
    assert list(read(archive())) == [b""]


def test_a_first_name_that_looks_like_a_magic_number():
    assert b"BZh9" in read(archive("BZh9"))


def test_a_long_name_cut_at_a_slash_is_still_a_file():
    name = "d" * 99 + "/file"
    found = read(archive(member(name, b"data", type=tarfile.AREGTYPE), format=tarfile.GNU_FORMAT))
    assert found[name.encode()]["data"] == b"data"


def pax(**records):
    return member("f", pax_headers={key.replace("_", "."): value for key, value in records.items()})


def sparse(size):
    return pax(GNU_sparse_size=str(size), GNU_sparse_map="0,0")


def link(target, type=tarfile.SYMTYPE):
    return member("f", type=type, linkname=target)


def test_the_limits_themselves_are_accepted():
    xattrs = pax(SCHILY_xattr_user_a="x" * 65536, SCHILY_xattr_user_b="x" * (56 * 1024 - 64))
    for item in (xattrs, sparse(2**43 - 1), link("t" * 4095), pax(uid=str(2**32 - 2)), "n" * 255):
        with read_tree(archive(item), now_ns=NOW) as tree:
            assert len(tree) == 2


@pytest.mark.parametrize(
    ("members", "message"),
    [
        (["../evil"], r"member \.\./evil: '\.\.' could lead out"),
        (["a/../../evil\x1b[2J"], r"member a/\.\./\.\./evil\\x1b\[2J: "),
        ([link("../x", tarfile.LNKTYPE)], r"member f: '\.\.'"),
        ([link("later", tarfile.LNKTYPE), "later"], "member f: a hard link to later"),
        ([link("/etc"), "f/sub/x"], "member f/sub/x is below f, which is a symlink"),
        (["f", "f/x"], "member f/x is below f, which is a regular file"),
        (["."], "root member '.' is not a directory"),
        (["n" * 256], "longer than 255 bytes"),
        (["a/" * 20000 + "a"], "longer than 32768 bytes"),
        ([link("t" * 4096)], "f: a symlink's target must be 1 to 4095"),
        ([link("")], "f: a symlink's target"),
        ([sparse(2**43)], "f: .* smaller than 8 TiB"),
        ([pax(SCHILY_xattr_user_a="x" * 65537)], "f: xattr user.a is larger than 65536"),
        ([pax(SCHILY_xattr_user_a="x" * 65536, SCHILY_xattr_user_b="x" * 57345)], "f: its xattrs take"),
        ([pax(uid=str(2**32))], "f: owner 4294967296:0 is out of range"),
        ([pax(uid="many")], "member f: 'many' is not a number"),
        ([pax(mtime="1e30")], "f: its time is out of range"),
        ([pax(SCHILY_acl_access="user:no-such-user:r--")], "'no-such-user', who is unknown"),
        ([pax(GNU_sparse_size="10", GNU_sparse_map="0,20")], "bad sparse map"),
        ([member("f", type=tarfile.CHRTYPE, devmajor=4096)], "device 4096:0 is out of range"),
        ([member("d/", b"data")], "named like a directory, but holds 4 bytes"),
        (["a/" * 16000 + "a"], "make up take more than 64 MiB"),
        ([link("f"), "f/x"], "member f/x is below f, which is a symlink"),
        ([member("f", type=b"M")], "member f: tar type 'M'"),
    ],
)
def test_bad_members_are_refused_by_name(members, message):
    with pytest.raises(Error, match=message):
        read(archive(*members))


@pytest.mark.parametrize("name", COMPRESSORS)
def test_every_truncation_is_an_error(name):
    plain = archive(member("a", random.Random(1).randbytes(3000)), "b" * 200).read()
    end = len(plain.rstrip(b"\0"))
    data = COMPRESSORS[name](plain)
    cuts = [*range(0, end + 512, 128)] if name == "plain" else [*range(0, len(data), 97), len(data) - 1]
    for cut in cuts:
        with pytest.raises(Error, match=r"truncated|empty|not a directory or a tar"):
            read(io.BytesIO(data[:cut]))


@pytest.mark.parametrize("name", ["gzip", "xz", "bzip2", "zstd"])
def test_a_flipped_bit_in_compressed_data_is_an_error(name):
    data = bytearray(COMPRESSORS[name](archive(member("a", random.Random(1).randbytes(30000))).read()))
    data[len(data) // 2] ^= 1
    with pytest.raises(Error, match=r"corrupt|not a directory or a tar"):
        read(io.BytesIO(data))


@pytest.mark.parametrize("damage", [b"x" * 512, bytes(512)])
def test_a_damaged_header_is_not_taken_for_the_end(damage):
    data = archive("a", "b", "c").read()
    with pytest.raises(Error, match=r"corrupt in or after a: .* header at byte 512"):
        read(io.BytesIO(data[:512] + damage + data[1024:]))


def test_random_damage_gives_a_tree_or_one_line():
    rng, data, refused = random.Random(7), sample_tar(), 0
    headers = [at for at in range(0, len(data), 512) if data[at + 257 : at + 262] == b"ustar"]
    for _ in range(500):
        damaged, at = bytearray(data), rng.choice(headers)
        for _ in range(rng.randint(1, 6)):
            damaged[at + rng.choice([156, rng.randrange(100, 350), rng.randrange(512, 640)])] = rng.choice(
                b"0179-=. \n\0\x80\xffxgLS"
            )
        damaged[at + 148 : at + 156] = b" " * 8
        damaged[at + 148 : at + 155] = b"%06o\0" % sum(damaged[at : at + 512])
        try:
            with read_tree(io.BytesIO(damaged), now_ns=NOW) as tree:
                assert tree[0].path == b""
        except Error as error:
            assert str(error).isprintable()
            refused += 1
    assert 100 < refused < 500


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "cannot read .*root: No such file"),
        (b"", "root is empty"),
        (b"hsqs" * 500, "root is not a directory or a tar archive"),
        (gzip.compress(b"070701" * 500, mtime=0), "root is not a directory or a tar archive"),
        (bytes(1024) + b"an ext4 superblock" * 100, "root is not a directory or a tar archive"),
    ],
    ids=["missing", "empty", "squashfs", "cpio", "ext4"],
)
def test_what_is_no_archive(tmp_path, content, message):
    if content is not None:
        (tmp_path / "root").write_bytes(content)
    with pytest.raises(Error, match=message):
        read(tmp_path / "root")
