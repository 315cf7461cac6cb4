"""XSAQCT: packs XML in one pass into an annotated tree and a container for each path. See docs/xml.md."""

from .archive import ArchiveError
from .packer import pack
from .path import PathError
from .query import Query
from .unpacker import unpack

__all__ = ["ArchiveError", "PathError", "Query", "pack", "unpack"]
