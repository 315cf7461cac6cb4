"""File capabilities: from the text of setcap(8) to the xattr that Linux keeps them in."""

import re
import struct

from .names import show

XATTR = b"security.capability"

# In the order of their numbers.
_NAMES = b"""
    chown dac_override dac_read_search fowner fsetid kill setgid setuid setpcap linux_immutable
    net_bind_service net_broadcast net_admin net_raw ipc_lock ipc_owner sys_module sys_rawio sys_chroot
    sys_ptrace sys_pacct sys_admin sys_boot sys_nice sys_resource sys_time sys_tty_config mknod lease
    audit_write audit_control setfcap mac_override mac_admin syslog wake_alarm block_suspend audit_read
    perfmon bpf checkpoint_restore
""".split()
_CLAUSE = re.compile(rb"([\w,]*)((?:=[eip]*|[+-][eip]+)(?:[+-][eip]+)*)")
_VERSION_2, _EFFECTIVE = 0x02000000, 1
_WORD = 2**32 - 1


def change(value: bytes, clause: bytes) -> bytes:
    """The xattr `value`, which may be empty, after a clause like cap_net_raw,cap_net_admin+ep."""
    found = _CLAUSE.fullmatch(clause)
    if not found or not (found[1] or clause.startswith(b"=")):
        raise ValueError(f"'{show(clause)}' is not a capability with flags, like cap_net_raw+ep")
    named = 0
    for name in (found[1] or b"all").split(b","):
        named |= _bits(name)
    sets = _decode(value)
    for operator, flags in re.findall(r"([=+-])([eip]*)", found[2].decode()):
        for flag in "eip":
            if flag in flags and operator != "-":
                sets[flag] |= named
            elif flag in flags or operator == "=":
                sets[flag] &= ~named
    return _encode(**sets)


def _bits(name: bytes) -> int:
    word = name.lower()
    if word == b"all":
        return (1 << len(_NAMES)) - 1
    if word.startswith(b"cap_") and word[4:] in _NAMES:
        return 1 << _NAMES.index(word[4:])
    if re.fullmatch(rb"0|[1-9]\d?", word) and int(word) < 64:
        return 1 << int(word)
    raise ValueError(f"'{name and show(name)}' is not the name or number of a capability")


def _decode(value: bytes) -> dict[str, int]:
    """Version 1 is shorter, and version 3 adds a user id, which setcap drops too."""
    flags, p_low, i_low, p_high, i_high = struct.unpack_from("<5I", value + bytes(20))
    p, i = p_high << 32 | p_low, i_high << 32 | i_low
    return {"e": p | i if flags & _EFFECTIVE else 0, "i": i, "p": p}


def _encode(e: int, i: int, p: int) -> bytes:
    if e and (p | i) & ~e:
        raise ValueError("a file has one flag 'e' for all its capabilities, so give it to all or to none")
    return struct.pack("<5I", _VERSION_2 | bool(e), p & _WORD, i & _WORD, p >> 32, i >> 32)
