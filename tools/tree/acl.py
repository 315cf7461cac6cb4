"""POSIX ACLs: the text that tar stores, to and from the xattr that Linux does."""

import grp
import pwd
import re

from fsd.files.acl import (
    ACCESS,
    DEFAULT,
    GROUP,
    MASK,
    OTHER,
    OWNER,
    OWNING_GROUP,
    USER,
    Rule,
    pack,
    permissions,
    unpack,
    with_mode,
)

from .limits import ID_MAX
from .names import show

PAX_KEYS = {ACCESS: b"SCHILY.acl.access", DEFAULT: b"SCHILY.acl.default"}

_NO_ID = 0xFFFFFFFF
_WORDS = {
    OWNER: b"user",
    USER: b"user",
    OWNING_GROUP: b"group",
    GROUP: b"group",
    MASK: b"mask",
    OTHER: b"other",
}
_BITS = ((b"r", 4), (b"w", 2), (b"x", 1))
# star and bsdtar add the numeric id as a fourth field.
_TEXT_RULE = re.compile(rb"(u|user|g|group|m|mask|o|other):(?:([^:]*):)?([rwx-]{1,3})(?::(\d{1,10}))?")


def from_text(name: bytes, text: bytes) -> bytes | None:
    """The value of xattr `name`, or None if the ACL says no more than the mode does."""
    lines = (line.strip(b" \t\0") for line in re.split(rb"[,\n]", re.sub(rb"#.*", b"", text)))
    rules = sorted((_parse_rule(line) for line in lines if line), key=lambda rule: (rule[0], rule[2]))
    tags = [tag for tag, _, _ in rules]
    basic = [OWNER, OWNING_GROUP, OTHER]
    if not rules or (name == ACCESS and tags == basic):
        return None
    unnamed = [tag for tag in tags if tag not in (USER, GROUP)]
    if tags != basic and unnamed != [OWNER, OWNING_GROUP, MASK, OTHER]:
        raise ValueError("its ACL needs one rule each for user, group, mask and other")
    return pack(rules)


def to_text(value: bytes) -> bytes:
    """The text form with numeric ids; empty if the xattr is no ACL."""
    return b"".join(
        b"%s:%s:%s\n"
        % (
            _WORDS[tag],
            b"%d" % who if tag in (USER, GROUP) else b"",
            b"".join(letter if allowed & bit else b"-" for letter, bit in _BITS),
        )
        for tag, allowed, who in _rules(value)
    )


def follow_mode(xattrs: dict[bytes, bytes], mode: int) -> None:
    """Change the access ACL, if there is one, as chmod does."""
    if _rules(xattrs.get(ACCESS, b"")):
        xattrs[ACCESS] = with_mode(xattrs[ACCESS], mode)


def implied_mode(xattrs: dict[bytes, bytes], mode: int) -> int:
    """The mode as setting the access ACL leaves it."""
    return mode & ~0o777 | permissions(xattrs[ACCESS]) if _rules(xattrs.get(ACCESS, b"")) else mode


def _rules(value: bytes) -> list[Rule]:
    rules = unpack(value)
    return rules if all(tag in _WORDS for tag, _, _ in rules) else []


def _parse_rule(line: bytes) -> Rule:
    found = _TEXT_RULE.fullmatch(line)
    if not found or (found[2] and found[1][:1] in b"mo"):
        raise ValueError(f"'{show(line)}' is not a POSIX ACL rule")
    word, who, letters, number = found.groups()
    allowed = sum(bit for letter, bit in _BITS if letter in letters)
    if not who:
        return {b"u": OWNER, b"g": OWNING_GROUP, b"m": MASK, b"o": OTHER}[word[:1]], allowed, _NO_ID
    tag = USER if word.startswith(b"u") else GROUP
    return tag, allowed, _resolve(tag, number or who)


def _resolve(tag: int, who: bytes) -> int:
    if who.isdigit() and int(who) <= ID_MAX:
        return int(who)
    # GNU tar stores only the name that the id had on the machine that ran it.
    name = who.decode(errors="surrogateescape")
    try:
        return pwd.getpwnam(name).pw_uid if tag == USER else grp.getgrnam(name).gr_gid
    except KeyError:
        raise ValueError(
            f"its ACL names {_WORDS[tag].decode()} '{show(who)}', who is unknown here; "
            "make the archive with --xattrs, which stores the numbers"
        ) from None
