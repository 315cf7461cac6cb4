import codecs
import os
import re
import shutil
import stat
import struct
import subprocess
import tarfile

import pytest
from tncfs.base.errors import Error

from tests.tools.tree.trees import ACL, archive, member, read

TABLE = """\
# path type mode uid gid major minor start inc count
/bin/su f 4755 1 2 - - - - -
/dev d 750 3 4 - - - - -
/dev/console c 600 0 5 5 1 - - -
/dev/null c 0666 0 0 1 3 0 0 -
/dev/tty c 666 0 5 4 0 0 1 3
/dev/hda b 640 0 6 3 1 1 1 4
/dev/mtd c 640 0 0 90 0 2 2 3
/dev/one c 640 0 0 91 7 5 1 1
/dev/none c 640 0 0 92 7 5 0 0
/dev/dash c 640 0 0 93 4 - - 3
/dev/initctl p 600 0 0 - - - - -
/dev/input d 755 0 0 - - - - -
/dev/input/event c 660 0 10 13 64 0 1 2
/tmp d 1777 0 0 - - - - -
"""


def jffs2_tree(image):
    inodes, names = {}, {}
    for found in re.finditer(rb"\x85\x19([\x01\x02])\xe0", image):
        at = found.start()
        if found[1] == b"\x01":
            parent, _, inode, _, length = struct.unpack_from("<4IB", image, at + 12)
            names[inode] = parent, image[at + 40 : at + 40 + length]
        else:
            inode, _, mode, uid, gid = struct.unpack_from("<3I2H", image, at + 12)
            inodes[inode] = mode, (uid, gid), struct.unpack_from("<H", image, at + 68)[0]
    return by_path(inodes, names)


def ubifs_tree(image):
    inodes, names = {}, {}
    for found in re.finditer(rb"\x31\x18\x10\x06", image):
        at = found.start()
        kind, (key,) = image[at + 20], struct.unpack_from("<I", image, at + 24)
        if kind == 0 and key:
            uid, gid, mode = struct.unpack_from("<3I", image, at + 96)
            inodes[key] = mode, (uid, gid), struct.unpack_from("<I", image, at + 160)[0]
        elif kind == 2:
            inode, _, length = struct.unpack_from("<QHH", image, at + 40)
            names[inode] = key, image[at + 56 : at + 56 + length]
    return by_path(inodes, names)


def by_path(inodes, names):
    def path(inode):
        return b"" if inode == 1 else os.path.join(path(names[inode][0]), names[inode][1])

    def device(mode, number):
        return number if stat.S_ISCHR(mode) or stat.S_ISBLK(mode) else 0

    return {path(n): (mode, owner, device(mode, rdev)) for n, (mode, owner, rdev) in inodes.items() if n != 1}


@pytest.fixture
def apply(tmp_path):
    def run(table, root=None):
        (tmp_path / "table").write_bytes(table.encode() if isinstance(table, str) else table)
        root = root or archive(
            "bin/su",
            member("lib", type=tarfile.SYMTYPE, linkname="usr/lib"),
            member("etc/passwd", b"root:x:0:0::/:/bin/sh\nwww:x:33:33::/:\n"),
            member("etc/group", b"tty:x:55:\n"),
        )
        found = read(root, devtable=tmp_path / "table")
        return {path: (f["mode"], f["owner"], f["rdev"]) for path, f in found.items() if path}

    return run


@pytest.mark.parametrize(
    ("tool", "options", "parse"),
    [("mkfs.jffs2", "-l", jffs2_tree), ("mkfs.ubifs", "-m 512 -e 15360 -c 100", ubifs_tree)],
)
def test_the_result_is_that_of_mtd_utils(tmp_path, apply, tool, options, parse):
    program = shutil.which(tool, path=os.environ["PATH"] + ":/usr/sbin:/sbin")
    if not program:
        pytest.skip("needs mtd-utils")
    for folder in ("bin", "dev"):
        (tmp_path / "root" / folder).mkdir(parents=True)
    (tmp_path / "root/bin/su").write_text("su")
    ours = apply(TABLE, tmp_path / "root")
    command = [program, *options.split(), "-r", "root", "-D", "table", "-o", "image"]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert ours == parse((tmp_path / "image").read_bytes())
    assert len(ours) == 23


def test_ranges(apply):
    found = apply("/dev/mtd c 640 0 0 90 10 2 2 3")
    assert {path: rdev for path, (_, _, rdev) in found.items() if rdev} == {
        b"dev/mtd2": os.makedev(90, 10),
        b"dev/mtd3": os.makedev(90, 12),
        b"dev/mtd4": os.makedev(90, 14),
    }
    assert found[b"dev"] == (stat.S_IFDIR | 0o755, (0, 0), 0)


SPELLINGS = {
    "tabs": TABLE.replace(" ", "\t \t"),
    "crlf": TABLE.replace("\n", "\r\n"),
    "cr": TABLE.replace("\n", "\r"),
    "blank lines and indents": TABLE.replace("\n", " \n\n \t\n  "),
    "comments": TABLE.replace("\n", " # café\n  #\n").encode("latin-1"),
    "no last newline": TABLE.rstrip(),
    "no dashes": re.sub(r"( -)+\n", "\n", TABLE),
    "bom": codecs.BOM_UTF8 + TABLE.encode(),
    "bom before an entry": codecs.BOM_UTF8 + TABLE.partition("\n")[2].encode(),
    "utf-16": TABLE.encode("utf-16"),
    "no-break spaces": TABLE.replace(" ", "\xa0"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spelling_changes_nothing(apply, name):
    assert apply(SPELLINGS[name]) == apply(TABLE)


def test_names_come_from_the_trees_own_accounts(apply):
    assert apply("/bin/su f 755 www tty")[b"bin/su"][1] == (33, 55)


def test_later_lines_win(apply):
    found = apply("/null c 600 0 0 1 1\n/null c 666 1 2 1 3\n/lib l 777 5 6")
    assert found[b"null"] == (stat.S_IFCHR | 0o666, (1, 2), os.makedev(1, 3))
    assert found[b"lib"][1] == (5, 6)


def test_a_new_mode_reaches_the_acl(tmp_path):
    (path := tmp_path / "f").write_text("/f f 750 0 0")
    os.setxattr(path, "system.posix_acl_access", ACL)
    found = read(tmp_path, devtable=path)[b"f"]["xattrs"]
    path.chmod(0o750)
    assert found == {b"system.posix_acl_access": os.getxattr(path, "system.posix_acl_access")}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("/x c 600 0", "expected 5 to 10 fields"),
        ("/x c 600 0 0 1 2 3 4 5 6", "found 11"),
        ("x p 600 0 0", "must start with /"),
        ("/../x p 600 0 0", "could lead out"),
        ("/x s 600 0 0", "type 's'"),
        ("/x p 680 0 0", "mode '680'"),
        ("/x p 600 nobody 0", "uid 'nobody' is not a number or a name in the tree's /etc/passwd"),
        ("/x p 600 0 4294967296", "gid 4294967296 is larger"),
        ("/x c 600 0 0 - - - - -", "needs a major and a minor"),
        ("/x c 600 0 0 0x10 1", "major '0x10'"),
        ("/x c 600 0 0 4096 1", "out of range"),
        ("/x c 600 0 0 1 1048575 0 1 2", "out of range"),
        ("/x c 600 0 0 1 0 0 0 999999999", "count 999999999"),
        ("/bin/absent f 600 0 0", "/bin/absent is not in the tree"),
        ("/bin/su d 755 0 0", "is a regular file in the tree, not a directory"),
        ("/absent r 755 0 0", "/absent is not in the tree"),
        ("/x c -1 0 0 1 3", "needs a mode other than -1"),
        ("|xattr cap_net_raw+p", "must follow the line of a regular file"),
        ("|xattr cap_net_raw", "not a capability with flags"),
        ("|xattr cap_net_war+p", "'cap_net_war' is not the name"),
        ("|xattr cap_chown+p cap_kill+p", "expected one capability"),
        ("/" + "a/" * 20000 + " d 755 0 0", "longer than 32768 bytes"),
        ("/" + "a/" * 16000 + " d 755 0 0", "make up take more than 64 MiB"),
        ("/" + ("a" * 200 + "/") * 150 + "p p 600 0 0 0 0 0 1 9999", "make up take more than 64 MiB"),
        ("/" + "n" * 255 + " p 600 0 0 0 0 0 1 2", "longer than 255 bytes"),
        ("/lib/libc.so f 755 0 0", "below /lib, which is a symlink"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_line_is_reported_with_its_number(apply, line, message):
    with pytest.raises(Error, match=f"table, line 4: .*{message}"):
        apply(f"# comment\r\n\r\n/dev d 755 0 0\r\n{line}\r\n")


def test_what_is_no_table(tmp_path, apply):
    with pytest.raises(Error, match=r"cannot read the device table .*absent: No such file"):
        read(None, devtable=tmp_path / "absent")
    with pytest.raises(Error, match="not a device table"):
        apply(b"\x7fELF\0\0")
