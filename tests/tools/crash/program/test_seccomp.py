import mmap
import os
import select
import socket

from tncfs.crash.program import seccomp
from tncfs.crash.workers import child


def test_the_calls_of_a_process_without_privileges_are_seen(tmp_path):
    (ours, theirs), calls = socket.socketpair(), []

    def main():
        if not os.geteuid():
            os.setuid(65534)
        socket.send_fds(theirs, [b"x"], [seccomp.listen()])
        mmap.mmap(file.fileno(), 1, mmap.MAP_PRIVATE)
        mmap.mmap(file.fileno(), 1).flush()
        os.fdatasync(file)
        os.fsync(file)
        os.sync()

    (tmp_path / "f").write_text("x")
    with ours, theirs, open(tmp_path / "f", "r+b") as file, child(main):
        theirs.close()
        (listener,) = socket.recv_fds(ours, 1, 1)[1]
        while "sync" not in calls and select.select([listener], [], [], 60)[0]:
            calls.append((request := seccomp.receive(listener)).call)
            seccomp.answer(listener, request, is_done=request.call == "sync")
        os.close(listener)
    assert calls == ["mmap", "msync", "fdatasync", "fsync", "sync"]
