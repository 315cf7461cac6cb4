"""POSIX access control lists, in the form that Linux gives them as extended attributes.

The kernel checks access. Keeping the mode and the list in step, and inheriting lists, is left to us.
"""

import errno
import struct

from ..errors import refusal

ACCESS = b"system.posix_acl_access"
DEFAULT = b"system.posix_acl_default"

_HEADER = struct.pack("<I", 2)
_ENTRY = struct.Struct("<HHI")  # tag, permissions, id
_OWNER, _GROUP, _MASK, _OTHER = 0x01, 0x04, 0x10, 0x20


def _parse(acl: bytes) -> tuple[list[tuple[int, int, int]], dict[int, int]]:
    """The entries, and for each tag that the mode mirrors, the shift of its bits."""
    if not acl.startswith(_HEADER) or (len(acl) - len(_HEADER)) % _ENTRY.size:
        raise refusal(errno.EINVAL)
    entries = list(_ENTRY.iter_unpack(acl[len(_HEADER) :]))
    tags = {entry[0] for entry in entries}
    if not tags >= {_OWNER, _GROUP, _OTHER}:
        raise refusal(errno.EINVAL)
    return entries, {_OWNER: 6, _MASK if _MASK in tags else _GROUP: 3, _OTHER: 0}


def is_empty(acl: bytes) -> bool:
    return acl in (b"", _HEADER)


def permissions(acl: bytes) -> int:
    entries, shifts = _parse(acl)
    return sum({(bits & 7) << shifts[tag] for tag, bits, _ in entries if tag in shifts}) & 0o777


def says_more_than_mode(acl: bytes) -> bool:
    return len(_parse(acl)[0]) > 3


def with_mode(acl: bytes, mode: int) -> bytes:
    entries, shifts = _parse(acl)
    changed = [(tag, mode >> shifts[tag] & 7 if tag in shifts else bits, who) for tag, bits, who in entries]
    return _HEADER + b"".join(_ENTRY.pack(*entry) for entry in changed)
