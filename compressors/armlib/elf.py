"""Finds the code in ELF files."""

import io
from typing import NamedTuple

from ..coder import BLOCK_SIZE, SourceFile

_MAX_HEADERS = 4096
_SHF_ALLOC, _SHF_EXECINSTR = 2, 4
_PF_X = 1


class Program(NamedTuple):
    machine: int
    big_endian: bool
    flags: int
    code: list[range]
    """File offsets. Without section headers these are whole segments, which hold constants too."""
    debugging: list[range]
    """Large sections that are never loaded."""


def read_program(file: SourceFile) -> Program | None:
    """None unless it is an ELF file whose headers show code."""
    head = file.read(0, min(file.size, 64))
    if len(head) < 20 or head[:4] != b"\x7fELF" or head[4] not in (1, 2) or head[5] not in (1, 2):
        return None
    from elftools.construct import ConstructError
    from elftools.elf.structs import ELFStructs

    # ELFFile would parse the symbol and hash tables too, which is slow and may trust a damaged file.
    structs = ELFStructs(little_endian=head[5] == 1, elfclass=32 * head[4])
    structs.create_basic_structs()
    structs.create_advanced_structs()

    def table(offset: int, count: int, size: int) -> list[io.BytesIO]:
        if count > _MAX_HEADERS or size > 64 or not 0 < offset <= file.size - count * size:
            return []
        content = file.read(offset, count * size)
        return [io.BytesIO(content[i * size : (i + 1) * size]) for i in range(count)]

    try:
        header = structs.Elf_Ehdr.parse(head)
        sections = list(
            map(structs.Elf_Shdr.parse_stream, table(header.e_shoff, header.e_shnum, header.e_shentsize))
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
    debugging = [
        range(s.sh_offset, s.sh_offset + s.sh_size)
        for s in sections
        if s.sh_type == "SHT_PROGBITS" and not s.sh_flags & _SHF_ALLOC and s.sh_size >= BLOCK_SIZE
    ]
    machine = int.from_bytes(head[18:20], "little" if head[5] == 1 else "big")
    return Program(machine, head[5] == 2, header.e_flags, code, debugging) if code else None
