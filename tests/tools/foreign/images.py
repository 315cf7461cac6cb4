"""Images from mtd-utils, and the forms in which dumps arrive."""

import os
import random
import stat
import subprocess

from tncfs.foreign.jffs2.nodes import LITTLE
from tncfs.tree import Node

from tests.tools.tree.trees import ACL, CAP_NET_RAW, Pieces, directory, entries, file, holding, symlink

TIME = 1_600_000_000 * 10**9
KERNEL = random.Random(5).randbytes(40_000)
SQUASHFS = b"hsqs" + random.Random(6).randbytes(20_000)


def mtd_utils(line, folder):
    environment = os.environ | {"PATH": os.environ["PATH"] + ":/usr/sbin:/sbin"}
    subprocess.run(line, shell=True, cwd=folder, env=environment, check=True, stdout=subprocess.DEVNULL)


def text(seed, size):
    rng = random.Random(seed)
    words = [bytes(rng.choices(b"abcdefghijklmnop", k=rng.randint(2, 9))) + b" " for _ in range(60)]
    return b"".join(rng.choices(words, k=size // 3))[:size]


def plain_tree():
    """What any user can make in a directory, and every mkfs keeps."""
    program = file(text(1, 50_000), 0o755)
    nodes = {
        b"": directory(),
        b"bin": directory(),
        b"bin/busybox": program,
        b"bin/ls": program,
        b"bin/sh": symlink(b"busybox"),
        b"caf\xc3\xa9 \xff": file(b"signed bytes in a hash"),
        b"empty": file(),
        b"etc": directory(0o750),
        b"etc/hostname": file(b"board\n"),
        **{b"etc/%d.conf" % number: file(text(number, 300 * number)) for number in range(2, 22)},
        b"fifo": Node(stat.S_IFIFO | 0o600),
        b"noise": file(random.Random(2).randbytes(70_001)),
        b"runs": file(b"".join(bytes([byte]) * 40 for byte in range(256))),
        b"sparse": holding(Pieces(300_000, {5000: b"island", 200_000: text(3, 9000)})),
    }
    for number, node in enumerate(nodes.values()):
        node.mtime_ns, node.uid, node.gid = TIME + number * 10**9, os.geteuid(), os.getegid()
    return entries(nodes)


def rich_tree(kind):
    """With all that the filesystem can hold."""
    nodes = dict(plain_tree())
    twin = Node(stat.S_IFCHR | 0o620, 0, 5, rdev=os.makedev(4, 64))
    more = {
        b"al": file(b"one hash"),
        b"ba": file(b"the same hash"),
        b"bin/ping": file(b"ping", 0o4755, xattrs={b"security.capability": CAP_NET_RAW}),
        b"dev": directory(xattrs={b"trusted.empty": b"", b"user.large": text(4, 3000)}),
        b"dev/console": twin,
        b"dev/log": Node(stat.S_IFSOCK | 0o666),
        b"dev/ttyS0": twin,
        b"dev/wide": Node(stat.S_IFBLK | 0o660, gid=6, rdev=os.makedev(4095, 2**20 - 1)),
        b"far": symlink(
            b"\xff/" * (127 if kind == "jffs2" else 900), xattrs={b"security.selinux": b"label\0"}
        ),
        b"hole": holding(Pieces(1 << 20, {})),
        b"home": directory(0o2770, uid=65534, gid=1000),
        b"home/" + b"n" * 254: file(b"long", xattrs={b"user.large": text(4, 3000)}),
    }
    for node in more.values():
        node.mtime_ns = TIME
    if kind == "jffs2":
        more[b"home"].xattrs = {b"system.posix_acl_default": ACL}
        more[b"al"].mode, more[b"al"].xattrs = stat.S_IFREG | 0o660, {b"system.posix_acl_access": ACL}
    else:
        more[b"home"].uid, more[b"al"].mtime_ns, more[b"ba"].mtime_ns = (
            4_000_000_000,
            TIME + 123_456_789,
            -(10**15) + 5,
        )
    nodes[b""].mode, nodes[b""].gid, nodes[b""].xattrs = stat.S_IFDIR | 0o751, 7, {b"user.root": b"yes"}
    return entries(dict(sorted((nodes | more).items(), key=lambda item: item[0].replace(b"/", b"\0"))))


def make_ubi(root, folder, *, page=512, erase_size=16384, vid_offset=None, lebs=80, options="", volume=""):
    """folder/fs.ubifs, and folder/fs.ubi with a kernel, that filesystem and a SquashFS."""
    vid_offset = vid_offset or max(64, page // 2 if page == 512 else page)
    leb_size = erase_size - -(-(vid_offset + 64) // page) * page
    (folder / "kernel").write_bytes(KERNEL)
    (folder / "squashfs").write_bytes(SQUASHFS)
    rootfs = volume or f"vol_size={lebs * leb_size}"
    (folder / "ubi.cfg").write_text(
        f"[a]\nmode=ubi\nvol_id=0\nvol_name=kernel\nvol_type=static\nimage=kernel\nvol_size={len(KERNEL)}\n"
        f"[b]\nmode=ubi\nvol_id=1\nvol_name=rootfs\nimage=fs.ubifs\n{rootfs}\n"
        f"[c]\nmode=ubi\nvol_id=5\nvol_name=recovery\nimage=squashfs\nvol_size={len(SQUASHFS)}\n"
    )
    count = "" if "-c " in options else f"-c {lebs} -j {4 * leb_size}"
    mtd_utils(f"mkfs.ubifs -m {page} -e {leb_size} {count} {options} -r '{root}' -o fs.ubifs", folder)
    sub_page = min(page, vid_offset)
    mtd_utils(
        f"ubinize -p {erase_size} -m {page} -s {sub_page} -O {vid_offset} -Q 7 -o fs.ubi ubi.cfg", folder
    )
    return folder / "fs.ubi"


def make_jffs2(root, folder, options="", *, erase_size=16384, summaries=False):
    mtd_utils(f"mkfs.jffs2 -e {erase_size} {options} -r '{root}' -o fs.jffs2", folder)
    if summaries:
        shared = " ".join(word for word in options.split() if word in ("-b", "-n"))
        mtd_utils(f"sumtool -e {erase_size} {shared} -i fs.jffs2 -o sum && mv sum fs.jffs2", folder)
    return folder / "fs.jffs2"


def with_spare(data, page, spare, *, erase_size=1 << 40, bad=()):
    """With something like ECC at the end of each spare area, and the marks of bad blocks."""
    rng, parts = random.Random(0), []
    for at in range(0, len(data), page):
        mark = b"\0" if at // erase_size in bad else b"\xff"
        parts += [data[at : at + page].ljust(page, b"\xff"), mark * 8, rng.randbytes(spare - 8)]
    return b"".join(parts)


def in_mid_rename(image, old, new):
    """A JFFS2 as a cut leaves it between the two nodes of a rename. The names must be equally long."""
    data = image.read_bytes()
    node = data[data.index(old) - 40 :][:32]
    node = node[:16] + (1000).to_bytes(4, "little") + node[20:]
    node = LITTLE.sealed(node) + LITTLE.sealed(new)[-4:] + new
    image.write_bytes(data + node + b"\xff" * (-len(node) % 4))
    return image
