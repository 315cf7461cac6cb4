"""Writes entries as a pax archive, in the dialect that GNU tar reads and writes.

The pax records are made here: tarfile writes no sparse members, and marks a binary xattr with a keyword
that GNU tar warns about.
"""

import gzip
import io
import lzma
import os
import stat
import tarfile
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import BinaryIO

import zstandard

from ..base.errors import Error
from . import acl
from .entry import Entry, Node
from .limits import DEVICES
from .tar_parser import BLOCK
from .untrusted import FileData, Losses, safe_entries

_TYPES = {
    stat.S_IFREG: tarfile.REGTYPE,
    stat.S_IFDIR: tarfile.DIRTYPE,
    stat.S_IFLNK: tarfile.SYMTYPE,
    stat.S_IFCHR: tarfile.CHRTYPE,
    stat.S_IFBLK: tarfile.BLKTYPE,
    stat.S_IFIFO: tarfile.FIFOTYPE,
}


def write_tar(entries: Iterable[Entry], stream: BinaryIO, compression: str | None = None) -> list[str]:
    """Write the entries, parents first, to `stream`, which need not seek and is left open.

    `compression` is "gz", "xz" or "zst". Return one line for each thing that was lost.
    """
    losses = Losses()
    written = 0
    with _compressor(stream, compression) as out:
        for piece in _members(entries, losses):
            out.write(piece)
            written += len(piece)
        out.write(bytes(2 * BLOCK + -(written + 2 * BLOCK) % tarfile.RECORDSIZE))
    stream.flush()
    return losses.lines


def _compressor(stream: BinaryIO, name: str | None) -> AbstractContextManager[BinaryIO | io.BufferedIOBase]:
    if name is None:
        return _buffered(stream) if isinstance(stream, io.RawIOBase) else nullcontext(stream)
    if name == "gz":
        return gzip.GzipFile("", "wb", 6, stream, mtime=0)  # no name and no time, to be reproducible
    if name == "xz":
        return lzma.LZMAFile(stream, "wb")
    if name == "zst":
        return zstandard.ZstdCompressor(write_checksum=True).stream_writer(stream, closefd=False)
    raise Error(f"unknown compression '{name}'; use gz, xz or zst")


@contextmanager
def _buffered(raw: io.RawIOBase) -> Iterator[io.BufferedIOBase]:
    """An unbuffered stream may take only a part of what it is given."""
    stream = io.BufferedWriter(raw)
    try:
        yield stream
    finally:
        stream.detach()


def _members(entries: Iterable[Entry], losses: Losses) -> Iterator[bytes]:
    first_names: dict[Node, bytes] = {}
    for path, node in safe_entries(entries, losses):
        name = b"./" + path
        kind = stat.S_IFMT(node.mode)
        if kind == stat.S_IFSOCK:
            losses.add(path, "left out: a tar archive cannot hold a socket")
        elif kind == stat.S_IFDIR:
            yield _header(name + b"/" if path else name, node)
        elif first_names.setdefault(node, name) != name:
            yield _header(name, node, link=first_names[node])
        elif kind == stat.S_IFREG:
            yield from _file(name, node, FileData(path, node, losses))
        else:
            yield _header(name, node)


def _file(name: bytes, node: Node, data: FileData) -> Iterator[bytes]:
    stored = sum(end - start for start, end in data.ranges)
    if stored == node.size:
        yield _header(name, node, stored)
    else:
        # GNU sparse 1.0. The empty last extent carries the size of a file that ends in a hole.
        ranges = [*data.ranges, (node.size, node.size)]
        table = b"%d\n" % len(ranges) + b"".join(b"%d\n%d\n" % (start, end - start) for start, end in ranges)
        table = _padded(table)
        sparse = {
            b"GNU.sparse.major": b"1",
            b"GNU.sparse.minor": b"0",
            b"GNU.sparse.name": name,
            b"GNU.sparse.realsize": b"%d" % node.size,
        }
        # A reader that knows no sparse files must not unpack the table under the real name.
        stand_in = b"./GNUSparseFile.0/" + os.path.basename(name)[:80]
        yield _header(stand_in, node, len(table) + stored, extra=sparse) + table
    for _, chunk in data.chunks():
        yield chunk
    yield bytes(-stored % BLOCK)


def _header(
    name: bytes, node: Node, size: int = 0, link: bytes = b"", extra: dict[bytes, bytes] | None = None
) -> bytes:
    """A ustar header, behind pax records for all that it cannot hold."""
    pax = dict(extra or {})
    long_names: list[bytes] = []

    def text(key: bytes, gnu_type: bytes, value: bytes) -> str:
        if len(value) <= tarfile.LENGTH_NAME:
            return value.decode("latin-1")
        if value.isascii():
            pax[key] = value
        else:  # readers recode a pax name for their locale, and take a GNU one as bytes
            long_names.append(_prelude(gnu_type, value + b"\0"))
        return value[: tarfile.LENGTH_NAME - 1].decode("latin-1")  # tarfile may add a slash

    def octal(key: bytes, value: int, digits: int) -> int:
        if 0 <= value < 8**digits:
            return value
        pax[key] = b"%d" % value
        return 0

    kind = stat.S_IFMT(node.mode)
    info = tarfile.TarInfo(text(b"path", tarfile.GNUTYPE_LONGNAME, name))
    info.type = tarfile.LNKTYPE if link else _TYPES[kind]
    target = link or (node.target if kind == stat.S_IFLNK else b"")
    info.linkname = text(b"linkpath", tarfile.GNUTYPE_LONGLINK, target)
    info.mode = stat.S_IMODE(node.mode)
    info.uid, info.gid = octal(b"uid", node.uid, 7), octal(b"gid", node.gid, 7)
    info.size = octal(b"size", size, 11)
    info.mtime = octal(b"mtime", node.mtime_ns // 10**9, 11)
    if node.mtime_ns % 10**9:
        pax[b"mtime"] = b"-" * (node.mtime_ns < 0) + b"%d.%09d" % divmod(abs(node.mtime_ns), 10**9)
    if kind in DEVICES:
        info.devmajor, info.devminor = os.major(node.rdev), os.minor(node.rdev)
    if not link:
        pax.update(_xattr_records(node.xattrs))
    return _extended_header(pax) + b"".join(long_names) + info.tobuf(tarfile.USTAR_FORMAT, "latin-1")


def _xattr_records(xattrs: dict[bytes, bytes]) -> Iterator[tuple[bytes, bytes]]:
    for name, value in sorted(xattrs.items()):
        yield b"SCHILY.xattr." + name.replace(b"%", b"%25").replace(b"=", b"%3D"), value
        # tar --acls looks only at the text form.
        if name in acl.PAX_KEYS and (rules := acl.to_text(value)):
            yield acl.PAX_KEYS[name], rules


def _extended_header(pax: dict[bytes, bytes]) -> bytes:
    if not pax:
        return b""
    records = bytearray()
    for key, value in pax.items():
        body = b" %s=%s\n" % (key, value)
        length = len(body) + len(str(len(body)))
        records += b"%d%s" % (len(body) + len(str(length)), body)  # the length counts its own digits
    return _prelude(tarfile.XHDTYPE, bytes(records))


def _prelude(kind: bytes, data: bytes) -> bytes:
    """A member that describes the next one."""
    info = tarfile.TarInfo("././@PaxHeader" if kind == tarfile.XHDTYPE else "././@LongLink")
    info.type, info.size = kind, len(data)
    return info.tobuf(tarfile.USTAR_FORMAT) + _padded(data)


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % BLOCK)
