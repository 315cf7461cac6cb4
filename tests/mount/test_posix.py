import errno
import mmap
import os
import socket
import stat
import time

import pytest
import tncfs

from tests.fsd.support import noise
from tests.mount.support import renameat2
from tests.tools.tree.trees import read


def test_a_tree_is_the_same_after_mkfs_and_after_a_copy(image, sample_directory, sh):
    tncfs.mkfs(image, sample_directory, force=True)
    with tncfs.mount(image, image.with_name("mnt")) as mounted:
        assert read(mounted.path) == read(sample_directory)
        sh(f"cp -a '{sample_directory}' mnt/copy; rsync -aHAXS '{sample_directory}/' mnt/synced")
    with tncfs.mount(image, mounted.path, "ro"):
        assert read(mounted.path / "copy") == read(sample_directory)
        assert sh(f"rsync -aHAXcni '{sample_directory}/' mnt/synced") == ""


def test_mmap_and_reads_see_each_other(mnt):
    (mnt / "a").write_bytes(noise(10_000))
    with open(mnt / "a", "r+b", buffering=0) as file, mmap.mmap(file.fileno(), 0) as view:
        view[4090:4100] = b"0123456789"
        view.flush()
        os.pwrite(file.fileno(), b"abc", 0)
        assert view[:3] == b"abc"
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    assert (mnt / "a").read_bytes() == b"abc" + noise(10_000)[3:4090] + b"0123456789" + noise(10_000)[4100:]


def test_an_unlinked_file_lives_until_it_is_closed(mnt):
    free = os.statvfs(mnt).f_bfree
    with open(mnt / "a", "w+b", buffering=0) as file:
        (mnt / "a").unlink()
        file.write(noise(1 << 20))
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert (os.pread(file.fileno(), 2 << 20, 0), os.fstat(file.fileno()).st_nlink) == (noise(1 << 20), 0)
        assert os.statvfs(mnt).f_bfree <= free - 250
    deadline = time.monotonic() + 20
    while os.statvfs(mnt).f_bfree != free:  # the kernel tells the daemon a little later
        assert time.monotonic() < deadline


def test_rename_flags(mnt):
    (mnt / "file").write_text("f")
    (mnt / "folder").mkdir()
    assert renameat2(mnt / "file", mnt / "folder", 1) == errno.EEXIST
    assert renameat2(mnt / "file", mnt / "folder", 2) == 0
    assert ((mnt / "folder").read_text(), (mnt / "file").is_dir()) == ("f", True)


def test_sparse_files_times_and_special_files(mnt, monkeypatch):
    with open(mnt / "sparse", "wb") as file:
        file.seek(1 << 40)
        file.write(b"x")
    os.utime(mnt / "sparse", ns=(-5, 1_234_567_890_123_456_789))
    facts = (mnt / "sparse").stat()
    assert (facts.st_blocks, facts.st_atime_ns, facts.st_mtime_ns) == (8, -5, 1_234_567_890_123_456_789)
    os.utime(mnt / "sparse", (0, 2**40))
    assert (mnt / "sparse").stat().st_mtime > 9e9
    monkeypatch.chdir(mnt)
    with socket.socket(socket.AF_UNIX) as server:
        server.bind("socket")
    monkeypatch.undo()
    assert stat.S_ISSOCK((mnt / "socket").stat().st_mode)
    with pytest.raises(OSError, match="too long"):
        (mnt / ("n" * 256)).touch()


def test_xattr_flags(mnt):
    os.setxattr(mnt, "user.a", b"1", os.XATTR_CREATE)
    with pytest.raises(FileExistsError):
        os.setxattr(mnt, "user.a", b"2", os.XATTR_CREATE)
    with pytest.raises(OSError, match="No data"):
        os.setxattr(mnt, "user.b", b"2", os.XATTR_REPLACE)
    assert [(name, os.getxattr(mnt, name)) for name in os.listxattr(mnt)] == [("user.a", b"1")]


def test_a_listing_names_each_lasting_file_once_while_others_come_and_go(mnt):
    lasting = {f"lasting-{number}" for number in range(1500)}
    for name in lasting:
        os.mknod(mnt / name)
    seen = []
    for count, entry in enumerate(os.scandir(mnt)):
        seen.append(entry.name)
        os.unlink(entry.path)
        if count < 500:
            os.mknod(mnt / f"new-{count}")
    assert (len(seen), lasting - set(seen)) == (len(set(seen)), set())


def test_a_full_volume_refuses_the_write_and_empties_again(mnt):
    free = os.statvfs(mnt).f_bfree
    (mnt / "promised").write_bytes(noise(free * 4096))
    with pytest.raises(OSError, match="No space"):
        (mnt / "more").write_bytes(noise(1 << 20))
    os.truncate(mnt / "promised", 5000)
    (mnt / "more").write_bytes(noise(1 << 20))
    assert (mnt / "promised").read_bytes() == noise(free * 4096)[:5000]


def test_git_and_a_c_build(mnt, sh):
    script = """
        cd mnt; git init -q source; cd source
        echo 'int main(void) { return 7; }' >main.c; seq 50000 >numbers
        git add .; git -c user.name=test -c user.email=test@example.org commit -qm start
        git clone -q --no-hardlinks . ../clone; cd ../clone; git gc -q; git fsck --strict
        cc main.c -o main; ./main || echo $?
    """
    assert sh(script) == "7\n"


@pytest.mark.parametrize("mode", ["delete", "wal"])
def test_sqlite(mnt, mode):
    sqlite3 = pytest.importorskip("sqlite3")
    writer, reader = sqlite3.connect(mnt / "db"), sqlite3.connect(mnt / "db")
    assert writer.execute(f"pragma journal_mode={mode}").fetchone() == (mode,)
    writer.execute("create table t(n, data)")
    for number in range(50):
        with writer:
            writer.execute("insert into t values(?, randomblob(3000))", [number])
        assert reader.execute("select count(*) from t").fetchall() == [(number + 1,)]
    assert reader.execute("pragma integrity_check").fetchall() == [("ok",)]
    writer.close()
    reader.close()
