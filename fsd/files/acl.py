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
OWNER, USER, OWNING_GROUP, GROUP, MASK, OTHER = 1, 2, 4, 8, 16, 32

Rule = tuple[int, int, int]


def pack(rules: list[Rule]) -> bytes:
    return _HEADER + b"".join(_ENTRY.pack(*rule) for rule in rules)


def unpack(acl: bytes) -> list[Rule]:
    """No rules if the value is not a list."""
    if not acl.startswith(_HEADER) or (len(acl) - len(_HEADER)) % _ENTRY.size:
        return []
    rules = list(_ENTRY.iter_unpack(acl[len(_HEADER) :]))
    return rules if {tag for tag, _, _ in rules} >= {OWNER, OWNING_GROUP, OTHER} else []


def _parse(acl: bytes) -> tuple[list[Rule], dict[int, int]]:
    """The entries, and for each tag that the mode mirrors, the shift of its bits."""
    if not (entries := unpack(acl)):
        raise refusal(errno.EINVAL)
    return entries, {
        OWNER: 6,
        MASK if any(tag == MASK for tag, _, _ in entries) else OWNING_GROUP: 3,
        OTHER: 0,
    }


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
    return pack(changed)
