"""What other users may do. Only root can play them."""

import itertools
import os
import subprocess
import sys

import pytest
import tncfs

from tests.tools.tree.trees import ACL, CAP_NET_RAW, NOBODY, needs_root

pytestmark = needs_root


@pytest.fixture
def shared(image):
    with tncfs.mount(image, image.with_name("mnt"), "allow_other,suid") as mounted:
        mounted.path.chmod(0o777)
        yield mounted.path
    assert tncfs.fsck(image).clean


def succeeds(directory, script, uid=1234, **more):
    """The child enters the directory while it is still root, so closed parents do not matter."""
    command = ["sh", "-ec", script]
    result = subprocess.run(
        command, cwd=directory, user=uid, group=uid, extra_groups=[], capture_output=True, **more
    )
    return result.returncode == 0


def mode(path):
    return path.stat().st_mode & 0o7777


def test_a_mount_is_private_nosuid_and_nodev_by_default(mnt):
    assert os.statvfs(mnt).f_flag & (os.ST_NOSUID | os.ST_NODEV) == os.ST_NOSUID | os.ST_NODEV
    assert (succeeds(mnt, "ls .", uid=0), succeeds(mnt, "ls .")) == (True, False)


def test_modes_and_sticky_directories(shared):
    shared.chmod(0o1777)
    assert succeeds(shared, "umask 077; echo secret >mine")
    assert ((shared / "mine").stat().st_uid, mode(shared / "mine")) == (1234, 0o600)
    assert not any(succeeds(shared, script, 4321) for script in ("cat mine", "rm -f mine", "mv mine ours"))
    assert succeeds(shared, "rm mine")


@pytest.mark.parametrize("script", ["echo x >>tool", ": >tool", "truncate -s 1 tool"])
def test_a_change_by_another_user_drops_privileges(shared, script):
    (shared / "tool").write_text("code")
    (shared / "tool").chmod(0o6777)
    os.setxattr(shared / "tool", "security.capability", CAP_NET_RAW)
    assert succeeds(shared, script)
    assert (mode(shared / "tool"), os.listxattr(shared / "tool")) == (0o777, [])


def test_setuid_and_setgid_bits_go_and_stay_as_on_the_hosts_filesystem(shared, open_path):
    changes = ["echo x >>$f", "echo x 1<>$f", ": >$f", "truncate -s 9 $f", "touch $f", "chmod +r $f"]
    changes += ["chown $(id -u) $f", "chgrp $(id -g) $f", "chown : $f", "setfattr -n user.a $f"]
    # The kernel remembers that a file had nothing to lose at its last write.
    changes += ["m=$(stat -c %a $f); chmod 777 $f; exec 3>>$f; echo >&3; chmod $m $f; echo >&3"]
    user = "setpriv --reuid 1234 --regid 1234 "
    # Each with the owner and the group of its files.
    users = [("env", 0, 0), ("setpriv --bounding-set -fsetid", 0, 0), (user + "--clear-groups", 1234, 1234)]
    users += [(user + "--clear-groups", 1234, 77), (user + "--groups 77", 1234, 77), ("env", 1234, 77)]

    def modes(top):
        top.chmod(0o777)
        for number, (user, uid, gid) in enumerate(users):
            script = ""
            for step, (change, bits) in enumerate(itertools.product(changes, [0o6777, 0o6766])):
                path = top / f"{number}-{step}"
                path.write_text("code")
                os.chown(path, uid, gid)
                path.chmod(bits)
                script += f"f={path.name}; {change}\n"
            subprocess.run([*user.split(), "sh", "-ec", script], cwd=top, check=True)
        (top / "chown").touch()
        (top / "chown").chmod(0o6755)
        os.chown(top / "chown", 5, 5)
        return {path.name: oct(mode(path)) for path in top.iterdir()}

    assert modes(shared) == modes(open_path)


def test_a_write_by_root_drops_the_capabilities_alone(shared):
    (tool := shared / "tool").write_text("code")
    tool.chmod(0o6755)
    os.setxattr(tool, "security.capability", CAP_NET_RAW)
    assert succeeds(shared, "echo x >>tool", uid=0)
    assert (mode(tool), os.listxattr(tool)) == (0o6755, [])
    os.chown(tool, -1, -1)
    assert mode(tool) == 0o755


def test_a_setgid_directory_hands_down_its_group(shared):
    os.chown(shared, 0, 77)
    shared.chmod(0o2777)
    assert succeeds(shared, "mkdir folder; touch folder/file", umask=0o022)
    assert ((shared / "folder/file").stat().st_gid, mode(shared / "folder")) == (77, 0o2755)


def test_access_lists_are_enforced_and_inherited(shared):
    os.setxattr(shared, "system.posix_acl_default", ACL)
    assert succeeds(shared, "umask 077; echo hello >file", uid=0)
    assert mode(shared / "file") == 0o660
    assert (succeeds(shared, "echo more >>file"), succeeds(shared, "cat file", 4321)) == (True, False)
    (shared / "file").chmod(0o640)
    assert (succeeds(shared, "cat file"), succeeds(shared, "echo more >>file")) == (True, False)


def test_only_the_owner_may_cut_the_power(shared):
    ask = "getfattr -n system.tncfs.{} ."
    key = os.getxattr(shared, "system.tncfs.key").decode()
    commands = ["pid", "key", f"powercut.{key}.0.clean"]
    assert [succeeds(shared, ask.format(command)) for command in commands] == [True, False, False]
    assert os.listdir(shared) == []


def test_an_ordinary_user_makes_mounts_and_owns_a_volume(fuse, open_path):
    os.chown(open_path, NOBODY, NOBODY)
    # Its one capability lets it read an interpreter under /root.
    user = f"setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups"
    user += " --inh-caps +dac_read_search --ambient-caps +dac_read_search"
    script = """
        mkdir mnt; "$0" -m tncfs mkfs a.img; "$0" -m tncfs mount a.img mnt
        trap '"$0" -m tncfs umount mnt' EXIT
        echo hello >mnt/a; stat -c %u mnt mnt/a
    """
    command = [*user.split(), "sh", "-ec", script, sys.executable]
    result = subprocess.run(command, cwd=open_path, capture_output=True, text=True)
    if os.stat("/dev/fuse").st_mode & 0o6:
        assert (result.stdout.split(), result.stderr) == ([str(NOBODY)] * 2, "")
    else:
        assert "/dev/fuse is not open to this user" in result.stderr
