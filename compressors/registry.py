"""Finds coders by name. Scanning entry points is slow, so it is done only for outside coders."""

from functools import cache
from importlib import import_module

from .coder import CodecError, Coder

ENTRY_POINT_GROUP = "tncfs.coders"

_BUILT_IN = {
    "zlib": "compressors.deflate:ZlibCoder",
    "zstd": "compressors.zstd:ZstdCoder",
    "armlib": "compressors.armlib:ArmlibCoder",
    "bitmask": "compressors.bitmask:BitmaskCoder",
}


@cache
def _plug_ins() -> dict[str, str]:
    from importlib.metadata import entry_points

    found = {point.name: point.value for point in entry_points(group=ENTRY_POINT_GROUP)}
    return {name: found[name] for name in sorted(found) if name not in _BUILT_IN}


def coder_names() -> list[str]:
    """The installed coders, built-in ones first."""
    return [*_BUILT_IN, *_plug_ins()]


@cache
def find_coder(name: str) -> Coder:
    """The installed coder of this name, or CodecError."""
    target = _BUILT_IN.get(name) or _plug_ins().get(name)
    if target is None:
        raise CodecError(f"coder {name!r} is not installed; install the package that provides it")
    module, _, attribute = target.partition(":")
    try:
        coder = getattr(import_module(module), attribute)()
    except Exception as error:
        raise CodecError(f"coder {name!r} failed to load from {target}: {error}") from error
    if not isinstance(coder, Coder) or getattr(coder, "name", None) != name:
        raise CodecError(f"{target} is not a Coder named {name!r}")
    if not 0 < getattr(coder, "id", 0) < 1 << 16 or not hasattr(coder, "decode_cost"):
        raise CodecError(f"coder {name!r} must state its decode_cost and an id from 1 to 65535")
    return coder
