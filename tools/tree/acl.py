"""POSIX ACLs: the text that tar stores, and the xattr that Linux does."""

import grp
import pwd
import re
import struct

from .limits import ID_MAX
from .names import show

ACCESS = b"system.posix_acl_access"
DEFAULT = b"system.posix_acl_default"
PAX_KEYS = {ACCESS: b"SCHILY.acl.access", DEFAULT: b"SCHILY.acl.default"}

_HEADER = struct.pack("<I", 2)
_RULE = struct.Struct("<HHI")  # tag, permissions, id
_NO_ID = 0xFFFFFFFF
_OWNER, _USER, _OWNING_GROUP, _GROUP, _MASK, _OTHER = 1, 2, 4, 8, 16, 32
_WORDS = {
    _OWNER: b"user",
    _USER: b"user",
    _OWNING_GROUP: b"group",
    _GROUP: b"group",
    _MASK: b"mask",
    _OTHER: b"other",
}
_BITS = ((b"r", 4), (b"w", 2), (b"x", 1))
# star and bsdtar add the numeric id as a fourth field.
_TEXT_RULE = re.compile(rb"(u|user|g|group|m|mask|o|other):(?:([^:]*):)?([rwx-]{1,3})(?::(\d{1,10}))?")


def from_text(name: bytes, text: bytes) -> bytes | None:
    """The value of xattr `name`, or None if the ACL says no more than the mode does."""
    lines = (line.strip(b" \t\0") for line in re.split(rb"[,\n]", re.sub(rb"#.*", b"", text)))
    rules = sorted((_parse_rule(line) for line in lines if line), key=lambda rule: (rule[0], rule[2]))
    tags = [tag for tag, _, _ in rules]
    basic = [_OWNER, _OWNING_GROUP, _OTHER]
    if not rules or (name == ACCESS and tags == basic):
        return None
    unnamed = [tag for tag in tags if tag not in (_USER, _GROUP)]
    if tags != basic and unnamed != [_OWNER, _OWNING_GROUP, _MASK, _OTHER]:
        raise ValueError("its ACL needs one rule each for user, group, mask and other")
    return _pack(rules)


def to_text(value: bytes) -> bytes:
    """The text form with numeric ids; empty if the xattr is no ACL."""
    return b"".join(
        b"%s:%s:%s\n"
        % (
            _WORDS[tag],
            b"%d" % who if tag in (_USER, _GROUP) else b"",
            b"".join(letter if allowed & bit else b"-" for letter, bit in _BITS),
        )
        for tag, allowed, who in _unpack(value)
    )


def follow_mode(xattrs: dict[bytes, bytes], mode: int) -> None:
    """Change the access ACL, if there is one, as chmod does."""
    if rules := _unpack(xattrs.get(ACCESS, b"")):
        changed = {tag: mode >> shift & 7 for tag, shift in _places_in_mode(rules).items()}
        xattrs[ACCESS] = _pack([(tag, changed.get(tag, allowed), who) for tag, allowed, who in rules])


def implied_mode(xattrs: dict[bytes, bytes], mode: int) -> int:
    """The mode as setting the access ACL leaves it."""
    rules = _unpack(xattrs.get(ACCESS, b""))
    places = _places_in_mode(rules)
    for tag, allowed, _ in rules:
        if tag in places:
            mode = mode & ~(7 << places[tag]) | (allowed & 7) << places[tag]
    return mode


def _places_in_mode(rules: list[tuple[int, int, int]]) -> dict[int, int]:
    group = _MASK if any(tag == _MASK for tag, _, _ in rules) else _OWNING_GROUP
    return {_OWNER: 6, group: 3, _OTHER: 0}


def _pack(rules: list[tuple[int, int, int]]) -> bytes:
    return _HEADER + b"".join(_RULE.pack(*rule) for rule in rules)


def _unpack(value: bytes) -> list[tuple[int, int, int]]:
    if not value.startswith(_HEADER) or len(value) % _RULE.size != len(_HEADER):
        return []
    rules = list(_RULE.iter_unpack(value[len(_HEADER) :]))
    return rules if all(tag in _WORDS for tag, _, _ in rules) else []


def _parse_rule(line: bytes) -> tuple[int, int, int]:
    found = _TEXT_RULE.fullmatch(line)
    if not found or (found[2] and found[1][:1] in b"mo"):
        raise ValueError(f"'{show(line)}' is not a POSIX ACL rule")
    word, who, letters, number = found.groups()
    allowed = sum(bit for letter, bit in _BITS if letter in letters)
    if not who:
        return {b"u": _OWNER, b"g": _OWNING_GROUP, b"m": _MASK, b"o": _OTHER}[word[:1]], allowed, _NO_ID
    tag = _USER if word.startswith(b"u") else _GROUP
    return tag, allowed, _resolve(tag, number or who)


def _resolve(tag: int, who: bytes) -> int:
    if who.isdigit() and int(who) <= ID_MAX:
        return int(who)
    # GNU tar stores only the name that the id had on the machine that ran it.
    name = who.decode(errors="surrogateescape")
    try:
        return pwd.getpwnam(name).pw_uid if tag == _USER else grp.getgrnam(name).gr_gid
    except KeyError:
        raise ValueError(
            f"its ACL names {_WORDS[tag].decode()} '{show(who)}', who is unknown here; "
            "make the archive with --xattrs, which stores the numbers"
        ) from None
