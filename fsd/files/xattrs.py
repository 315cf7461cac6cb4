"""Extended attributes. An inode's are one blob, in pieces of a block."""

import errno
import stat

from ..errors import Damage, refusal
from . import acl
from .records import BLOCK, MAX_NAME, XATTR_ITEM, Inode, decode_xattrs, encode_xattrs
from .writeback import Change, Writeback

MAX_VALUE = 64 << 10
MAX_TOTAL = 128 << 10
_NAMESPACES = (b"user.", b"trusted.", b"security.")


def read(source: Writeback | Change, inode: Inode) -> dict[bytes, bytes]:
    pieces = [source.get(inode.number, XATTR_ITEM + at) for at in range(-(-inode.xattr_size // BLOCK))]
    blob = b"".join(piece for piece in pieces if isinstance(piece, bytes))
    if len(blob) != inode.xattr_size:
        raise Damage(f"the extended attributes of inode {inode.number} are incomplete")
    return decode_xattrs(blob)


def write(change: Change, inode: Inode, xattrs: dict[bytes, bytes]) -> None:
    blob = encode_xattrs(xattrs)
    if len(blob) > MAX_TOTAL:
        raise refusal(errno.ENOSPC)
    for at in range(0, max(len(blob), inode.xattr_size), BLOCK):
        change.puts[inode.number, XATTR_ITEM + at // BLOCK] = blob[at : at + BLOCK] or None
    inode.xattr_size = len(blob)


def assign(change: Change, inode: Inode, name: bytes, value: bytes | None) -> None:
    """Set an attribute, or remove it with None."""
    xattrs = read(change, inode)
    if len(name) > MAX_NAME or len(value or b"") > MAX_VALUE:
        raise refusal(errno.ERANGE if len(name) > MAX_NAME else errno.E2BIG)
    if name in (acl.ACCESS, acl.DEFAULT):
        value = None if value is None or acl.is_empty(value) else _apply_acl(inode, name, value)
    elif value is None and name not in xattrs:
        raise refusal(errno.ENODATA)
    elif value is not None and not name.startswith(_NAMESPACES):
        raise refusal(errno.EOPNOTSUPP)
    elif name in _NAMESPACES or b"\0" in name:
        raise refusal(errno.EINVAL)
    if value is None:
        xattrs.pop(name, None)
    else:
        xattrs[name] = value
    write(change, inode, xattrs)


def follow_mode(change: Change, inode: Inode) -> None:
    """Bring the access list in line with a new mode."""
    if inode.xattr_size and acl.ACCESS in (xattrs := read(change, inode)):
        xattrs[acl.ACCESS] = acl.with_mode(xattrs[acl.ACCESS], inode.mode)
        write(change, inode, xattrs)


def inherit(change: Change, parent: Inode, inode: Inode, umask: int) -> None:
    """Limit a new inode's mode by its directory's default list, or else by the umask."""
    if stat.S_ISLNK(inode.mode):
        return
    default = read(change, parent).get(acl.DEFAULT) if parent.xattr_size else None
    if default is None:
        inode.mode &= ~umask
        return
    inode.mode &= ~0o777 | acl.permissions(default)
    xattrs = {acl.ACCESS: acl.with_mode(default, inode.mode)} if acl.says_more_than_mode(default) else {}
    write(change, inode, {**xattrs, acl.DEFAULT: default} if inode.is_directory else xattrs)


def _apply_acl(inode: Inode, name: bytes, value: bytes) -> bytes | None:
    permissions = acl.permissions(value)
    if name == acl.DEFAULT:
        if not inode.is_directory:
            raise refusal(errno.EACCES)
        return value
    inode.mode = inode.mode & ~0o777 | permissions
    return value if acl.says_more_than_mode(value) else None
