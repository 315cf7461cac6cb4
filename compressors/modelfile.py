"""The file that `tncfs train` writes and `tncfs mkfs --model` reads: a slot list with its models."""

import struct
import zlib
from collections.abc import Sequence

from .coder import MAX_SLOTS, CodecError, Model

_MAGIC = b"TNCMODEL"
_VERSION = 1
_HEADER = struct.Struct("<8sHHQ")  # magic, version, models, size of the whole file
_ENTRY = struct.Struct("<HBI")  # coder id, name size, data size
_CHECKSUM = struct.Struct("<I")


def dump_models(models: Sequence[Model]) -> bytes:
    body = bytearray()
    for model in models:
        name = model.coder_name.encode()
        body += _ENTRY.pack(model.coder_id, len(name), len(model.data)) + name + model.data
    content = _HEADER.pack(_MAGIC, _VERSION, len(models), _HEADER.size + len(body) + _CHECKSUM.size) + body
    return content + _CHECKSUM.pack(zlib.crc32(content))


def load_models(content: bytes) -> list[Model]:
    if not content or not _MAGIC.startswith(content[: len(_MAGIC)]):
        raise CodecError("not a tncfs model file; make one with `tncfs train`")
    if len(content) < _HEADER.size + _CHECKSUM.size:
        raise CodecError("the model file is truncated; copy or train it again")
    _, version, count, size = _HEADER.unpack_from(content)
    if version > _VERSION:
        raise CodecError(f"the model file has version {version}, newer than {_VERSION}; upgrade tncfs")
    if len(content) < size:
        raise CodecError(f"the model file is truncated ({len(content)} of {size} bytes); copy it again")
    end = len(content) - _CHECKSUM.size
    if len(content) != size or content[end:] != _CHECKSUM.pack(zlib.crc32(content[:end])):
        raise CodecError("the model file is damaged (wrong checksum); copy or train it again")
    malformed = CodecError("the model file is malformed; train it again")
    if count > MAX_SLOTS:
        raise malformed
    models, at = [], _HEADER.size
    for _ in range(count):
        if at + _ENTRY.size > end:
            raise malformed
        coder_id, name_size, data_size = _ENTRY.unpack_from(content, at)
        start = at + _ENTRY.size + name_size
        name = content[start - name_size : start].decode(errors="replace")
        at = start + data_size
        models.append(Model(coder_id, name, content[start:at]))
    if at != end:
        raise malformed
    return models
