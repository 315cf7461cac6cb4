"""Finds the code in little-endian ARM and AArch64 ELF files. Anything else is just data."""

import io
from typing import NamedTuple

from ..coder import SourceFile

_MACHINES = {b"\x28\x00": False, b"\xb7\x00": True}  # EM_ARM, EM_AARCH64
_MAX_HEADERS = 4096
_SHF_EXECINSTR = 4
_PF_X = 1


class Program(NamedTuple):
    is_a64: bool
    code: list[range]
    """File offsets. Without section headers these are whole segments, which hold constants too."""


def read_program(file: SourceFile) -> Program | None:
    head = file.read(0, min(file.size, 64))
    if head[:6] not in (b"\x7fELF\x01\x01", b"\x7fELF\x02\x01") or head[18:20] not in _MACHINES:
        return None
    from elftools.construct import ConstructError
    from elftools.elf.structs import ELFStructs

    # ELFFile would parse the symbol and hash tables too, which is slow and may trust a damaged file.
    structs = ELFStructs(little_endian=True, elfclass=32 * head[4])
    structs.create_basic_structs()
    structs.create_advanced_structs()

    def table(offset: int, count: int, size: int) -> list[io.BytesIO]:
        if count > _MAX_HEADERS or size > 64 or not 0 < offset <= file.size - count * size:
            return []
        content = file.read(offset, count * size)
        return [io.BytesIO(content[i * size : (i + 1) * size]) for i in range(count)]

    try:
        header = structs.Elf_Ehdr.parse(head)
        sections = map(
            structs.Elf_Shdr.parse_stream, table(header.e_shoff, header.e_shnum, header.e_shentsize)
        )
        segments = map(
            structs.Elf_Phdr.parse_stream, table(header.e_phoff, header.e_phnum, header.e_phentsize)
        )
        spans = [
            (s.sh_offset, s.sh_size)
            for s in sections
            if s.sh_flags & _SHF_EXECINSTR and s.sh_type != "SHT_NOBITS"
        ] or [(s.p_offset, s.p_filesz) for s in segments if s.p_type == "PT_LOAD" and s.p_flags & _PF_X]
    except ConstructError:
        return None
    code = [range(start, start + size) for start, size in spans if start + size <= file.size]
    return Program(_MACHINES[head[18:20]], code) if code else None
