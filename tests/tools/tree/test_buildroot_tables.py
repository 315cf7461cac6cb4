"""What Buildroot's makedevs adds to the device table."""

import os
import shutil
import stat
import struct
import subprocess
import tarfile

import pytest
from tncfs.base.errors import Error
from tncfs.tree import capabilities

from tests.tools.tree.trees import CAP_NET_RAW, archive, member, needs_root, read


def symlink(name, target):
    return member(name, type=tarfile.SYMTYPE, linkname=target)


@pytest.fixture
def apply(tmp_path):
    def run(table):
        (tmp_path / "table").write_text(table, "latin-1")
        root = archive(
            symlink("bin", "usr/bin"),
            symlink("etc/passwd", "/usr/share/passwd"),
            member("usr/share/passwd", b"www:x:33:33::/:\n"),
            member("usr/bin/busybox", mode=0o755),
            member("usr/bin/ping", mode=0o711),
            symlink("usr/bin/su", "busybox"),
            member("srv/www/sub/page", mode=0o640),
            symlink("srv/www/shell", "../../bin/busybox"),
            member("srv/www2", mode=0o600),
            symlink("var/www", "../srv/www"),
        )
        return read(root, devtable=tmp_path / "table")

    return run


def changes(apply, table):
    before = apply("")
    return {
        path.decode(): (stat.S_IMODE(fields["mode"]), *fields["owner"])
        for path, fields in apply(table).items()
        if fields != before.get(path)
    }


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (
            "/srv/www r 750 www 4",
            {"srv/www/shell": (0o777, 33, 4)}
            | dict.fromkeys(["srv/www", "srv/www/sub", "srv/www/sub/page"], (0o750, 33, 4)),
        ),
        ("/srv/www/sub r -1 5 6", {"srv/www/sub": (0o755, 5, 6), "srv/www/sub/page": (0o640, 5, 6)}),
        ("/var/www r 700 5 6", {"var/www": (0o777, 5, 6)}),
        ("/var/www d 700 5 6", {"srv/www": (0o700, 5, 6)}),
        ("/bin/ping f -1 5 6", {"usr/bin/ping": (0o711, 5, 6)}),
        ("/bin/ping F 4755 0 0", {"usr/bin/ping": (0o4755, 0, 0)}),
        ("/bin/su f 4755 0 0", {"usr/bin/busybox": (0o4755, 0, 0)}),
        ("/no/such F 4755 0 0\n|xattr cap_kill+p\n/srv F 600 1 1", {}),
        ("/new d -1 1 1", {"new": (0o755, 1, 1)}),
        ("/one p 600 0 0 0 0 5 1 1", {"one5": (0o600, 0, 0)}),
        ("/one p 600 0 0 0 0 5 1 1\n/x F 0 0 0", {"one": (0o600, 0, 0)}),
    ],
)
def test_what_a_line_changes(apply, table, expected):
    assert changes(apply, table) == expected


def test_an_optional_file_is_not_skipped_for_the_tables_encoding(apply):
    with pytest.raises(Error, match="save the table in UTF-8"):
        apply("/café F 600 0 0")


def test_capabilities_add_up_on_the_file_before(apply):
    found = apply(
        "/bin/ping f 755 0 0\n\t|xattr cap_net_raw+ep\n"
        "/bin/busybox f 755 0 0\n|xattr cap_sys_admin+p\n# and\n|xattr cap_bpf+ip\n"
    )
    assert found[b"usr/bin/ping"]["xattrs"] == {b"security.capability": CAP_NET_RAW}
    words = struct.unpack("<5I", found[b"usr/bin/busybox"]["xattrs"][b"security.capability"])
    assert words == (0x02000000, 1 << 21, 0, 1 << 7, 1 << 7)


def test_a_flag_e_for_only_some_capabilities_is_refused(apply):
    with pytest.raises(Error, match=r"line 3: .*to all or to none"):
        apply("/bin/ping f 755 0 0\n|xattr cap_net_raw+ep\n|xattr cap_kill+p")


@needs_root
@pytest.mark.parametrize(
    "text",
    [
        *(f"cap_{name.decode()}+p" for name in capabilities._NAMES[:38:5]),
        "CAP_NET_RAW,cap_setfcap,cap_syslog=eip",
        "cap_kill+ip cap_kill=p",
        "cap_kill,cap_chown=ip-i cap_chown-p",
        "13+ep",
        "cap_kill+p =",
    ],
)
def test_the_xattr_is_that_of_setcap(tmp_path, text):
    setcap = shutil.which("setcap", path=os.environ["PATH"] + ":/usr/sbin:/sbin")
    if not setcap:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs setcap")
    (file := tmp_path / "file").touch()
    subprocess.run([setcap, text, file], check=True)
    value = b""
    for clause in text.encode().split():
        value = capabilities.change(value, clause)
    assert value == os.getxattr(file, "security.capability")
