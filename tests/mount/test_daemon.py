import ctypes
import errno
import fcntl
import os
import signal
import struct
import sys
import tarfile

import pytest
import tncfs as api
from tncfs.host import mounttable

from flashsim import Chip, measure_wear
from tests.fsd.support import noise
from tests.mount.support import content, libc, mount_altered, on_flash, wait_for, write_synced
from tests.tools.tree.trees import needs_root


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT, "fusermount3 -u mnt"])
def test_each_way_to_stop_flushes(image, sh, how):
    with api.mount(image, image.with_name("mnt")) as mounted:
        (mounted.path / "a").write_bytes(noise(300_000))
        sh(how) if isinstance(how, str) else os.kill(mounted.pid, how)
        wait_for(lambda: not mounttable.mount_at(str(mounted.path)))
    assert content(image, "a") == noise(300_000)
    assert api.info(image)["clean"]


def test_a_kill_keeps_what_was_synced_and_the_dead_mount_is_cleared(image, tncfs):
    tncfs("mount", "a.img", "mnt")
    mounted = api.Mount(image.with_name("mnt"))
    write_synced(mounted.path / "synced", noise(100_000))
    (mounted.path / "late").write_bytes(noise(3 << 20))
    os.kill(mounted.pid, signal.SIGKILL)
    wait_for(lambda: mounttable.mount_at(str(mounted.path)).is_dead)
    assert "daemon" in tncfs("info", "mnt", status=1).stderr
    tncfs("mount", "a.img", "mnt")
    assert (mounted.path / "synced").read_bytes() == noise(100_000)
    tncfs("umount", "mnt")
    assert not os.path.ismount(mounted.path)
    tncfs("fsck", "a.img")


def test_data_reaches_flash_without_an_fsync(image):
    with api.mount(image, image.with_name("mnt")) as mounted:
        (mounted.path / "a").write_bytes(b"patient")
        wait_for(lambda: on_flash(image, "a") == b"patient")


def test_cut_after_stops_at_that_operation(image):
    def operations():
        with Chip.open(str(image), writable=False) as chip:
            wear = measure_wear(chip)
            return wear.pages_programmed + wear.blocks_erased

    before = operations()
    with api.mount(image, image.with_name("mnt"), "cut_after=30,tear=clean") as mounted:
        with pytest.raises(OSError) as caught:
            write_synced(mounted.path / "a", noise(1 << 20))
        assert caught.value.errno in (errno.ENOTCONN, errno.ECONNABORTED)
    assert operations() - before == 29


def test_a_read_only_mount_changes_no_byte_after_a_cut(image):
    with api.mount(image, image.with_name("mnt")) as mounted:
        write_synced(mounted.path / "a", b"synced")
        mounted.powercut()
    before = image.read_bytes()
    with api.mount(image, mounted.path, "ro"):
        assert (mounted.path / "a").read_bytes() == b"synced"
        with pytest.raises(OSError, match="Read-only"):
            (mounted.path / "b").touch()
    assert image.read_bytes() == before


def test_a_mounted_image_is_protected_and_can_be_asked(mnt, tncfs, tmp_path):
    (tmp_path / "other").mkdir()
    for command in ("mount a.img other", "mkfs a.img --force", "fsck --repair a.img", "mount a.img mnt"):
        assert "in use" in tncfs(*command.split(), status=8 if "fsck" in command else 1).stderr
    assert "does not exist" in tncfs("mount", "a.img", "absent", status=1).stderr
    with open(mnt / "a", "wb", buffering=0) as file:
        file.write(noise(8192))
        assert "busy" in tncfs("umount", "mnt", status=1).stderr
    assert api.info(mnt)["coders"]["none"]["raw_bytes"] == 8192


def test_paths_with_spaces_commas_and_any_bytes(image, tncfs, tmp_path):
    image.rename(tmp_path / "my, \\ödd image\udcff")
    (tmp_path / "a, b").mkdir()
    tncfs("mount", "my, \\ödd image\udcff", "a, b", "-o", r"log=the\, log")
    (tmp_path / "a, b" / "a").write_bytes(b"there")
    tncfs("umount", "a, b")
    assert (content(tmp_path / "my, \\ödd image\udcff", "a"), (tmp_path / "the, log").read_text()) == (
        b"there",
        "",
    )


@needs_root
def test_mount_t_and_an_fstab_line(image, sh, tmp_path):
    """mount(8) gives its helpers a PATH of its own, so the type is spelled with the command's full path."""
    command = os.path.join(os.path.dirname(sys.executable), "tncfs")
    (tmp_path / "fstab").write_text(
        f"{command}#{image} {tmp_path}/mnt fuse noauto,allow_dev,policy=fast 0 0\n"
    )
    sh(f"mount --fstab fstab {tmp_path}/mnt; echo hello >mnt/a")
    assert api.info(tmp_path / "mnt")["policy"] == "fast"
    assert os.statvfs(tmp_path / "mnt").f_flag & (os.ST_NOSUID | os.ST_NODEV) == os.ST_NOSUID
    sh("umount mnt")
    assert content(image, "a") == b"hello\n"


@needs_root
def test_a_full_host_disk_is_an_error_and_loses_nothing_synced(fuse, sh, tmp_path):
    sh("mkdir disk mnt; mount -t tmpfs -o size=3M tmpfs disk")
    try:
        image, synced = tmp_path / "disk/a.img", {}
        api.mkfs(image)
        with pytest.raises(api.Error, match="No space"), api.mount(image, tmp_path / "mnt") as mounted:
            with pytest.raises(OSError):
                for name in map(str, range(100)):
                    write_synced(mounted.path / name, noise(100_000, name))
                    synced[name] = noise(100_000, name)
            assert (mounted.path / "0").read_bytes() == synced["0"]
        sh("mount -o remount,size=20M disk")
        with api.open(image) as volume:
            assert len(synced) > 20
            assert all(volume.read_bytes(name) == data for name, data in synced.items())
        assert api.fsck(image).clean
    finally:
        sh("umount -l disk")


def test_a_bug_in_one_request_gives_eio_and_leaves_the_mount_alive(image, tmp_path):
    prelude = """
        from fsd.files import directory
        bind = directory.bind
        directory.bind = lambda *arguments: (bind(*arguments), arguments[2] == b"bug" and 1 / 0)
    """
    mount_altered(image, prelude)
    mnt = tmp_path / "mnt"
    (mnt / "a").write_bytes(b"kept")
    with pytest.raises(OSError, match="Input/output"):
        (mnt / "a").rename(mnt / "bug")
    assert os.listdir(mnt) == ["a"]
    mounttable.unmount(str(mnt))
    assert "ZeroDivisionError" in (tmp_path / "log").read_text()
    assert (content(image, "a"), api.fsck(image).problems) == (b"kept", [])


def test_once_the_host_fails_to_sync_the_image_no_fsync_succeeds(image, tmp_path):
    prelude = f"""
        import os
        def fdatasync(fd):
            if os.path.exists("{tmp_path}/fail"):
                os.remove("{tmp_path}/fail")
                raise OSError(5, "Input/output error")
        os.fdatasync = fdatasync
    """
    mount_altered(image, prelude)
    write_synced(tmp_path / "mnt/a", b"safe")
    with open(tmp_path / "mnt/b", "wb", buffering=0) as file:
        file.write(b"in doubt")
        (tmp_path / "fail").touch()
        for _ in range(2):
            with pytest.raises(OSError, match="Input/output"):
                os.fsync(file.fileno())
    with pytest.raises(api.Error, match="could not be written"):
        mounttable.unmount(str(tmp_path / "mnt"))
    assert "Input/output error" in (tmp_path / "log").read_text()


@pytest.mark.parametrize("options", ["", "auto_unmount"])
def test_the_callers_locks_and_pipes_are_let_go(image, tncfs, tmp_path, options):
    reading, writing = os.pipe()
    with open(tmp_path / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        tncfs("mount", "a.img", "mnt", "-o", options, pass_fds=[lock.fileno(), writing], timeout=60)
    os.close(writing)
    os.set_blocking(reading, False)
    with open(tmp_path / "lock") as lock, open(reading, "rb") as pipe:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert pipe.read() == b""


def test_a_caller_may_have_closed_its_standard_streams(image, sh):
    sh(f"{sys.executable} -m tncfs mount a.img mnt <&- 2>&-; echo hello >mnt/a")
    mounttable.unmount(str(image.with_name("mnt")))
    assert content(image, "a") == b"hello\n"


def test_no_stored_attribute_cuts_the_power(image, sh, tmp_path):
    names = ["system.tncfs.powercut.0.clean", "system.tncfs.powercut..0.clean", "user.kept"]
    with tarfile.open(tmp_path / "in.tar", "w", format=tarfile.PAX_FORMAT) as tar:
        top = tarfile.TarInfo(".")
        top.type, top.mode, top.uid = tarfile.DIRTYPE, 0o755, os.getuid()
        top.pax_headers = {f"SCHILY.xattr.{name}": "x" for name in names}
        tar.addfile(top)
    api.mkfs(image, tmp_path / "in.tar", size="2M", force=True)
    with api.mount(image, tmp_path / "mnt") as mounted:
        assert os.listxattr(mounted.path) == ["user.kept"]
        for name in names[:2]:
            with pytest.raises(OSError, match="No data"):
                os.getxattr(mounted.path, name)
            with pytest.raises(OSError, match="not supported"):
                os.setxattr(mounted.path, name, b"x", os.XATTR_CREATE)
        (mounted.path / "alive").touch()


@needs_root
def test_the_handle_of_a_deleted_file_is_stale(image, tmp_path):
    def handle_of(path):
        handle = ctypes.create_string_buffer(struct.pack("Ii", 128, 0), 136)
        assert libc.name_to_handle_at(-100, bytes(path), handle, ctypes.byref(ctypes.c_int()), 0) == 0
        return handle

    def error_of(handle):
        top = os.open(mnt, os.O_RDONLY)
        fd = libc.open_by_handle_at(top, handle, os.O_RDONLY)
        os.close(top)
        return ctypes.get_errno() if fd < 0 else os.close(fd)

    mnt = tmp_path / "mnt"
    with api.mount(image, mnt):
        (mnt / "kept/folder").mkdir(parents=True)
        (mnt / "file").touch()
        handles = [handle_of(mnt / name) for name in ("file", "kept/folder", "kept")]
        (mnt / "file").unlink()
        (mnt / "kept/folder").rmdir()
    with api.mount(image, mnt, f"log={tmp_path}/log"):
        assert list(map(error_of, handles)) == [errno.ESTALE, errno.ESTALE, None]
    assert (tmp_path / "log").read_text() == ""


def test_info_reads_the_volume_once(image, tmp_path):
    prelude = """
        import logging
        from tncfs.mounting import control
        survey = control.survey
        control.survey = lambda *arguments: logging.warning("survey") or survey(*arguments)
    """
    mount_altered(image, prelude)
    assert api.info(tmp_path / "mnt")["files"]["inodes"] == 1
    assert (tmp_path / "log").read_text() == "survey\n"
