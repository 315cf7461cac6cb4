from io import BytesIO

from compressors.xml import xsaqct
from compressors.xml.xsaqct.packer import pack_frames


def pack(document, frame_size=1 << 20):
    return b"".join(xsaqct.pack(BytesIO(document), frame_size))


def framed(document, frame_size=1 << 20):
    """In frames, however small the document is."""
    return b"".join(pack_frames(BytesIO(document), frame_size))


def unpack(packed):
    return b"".join(xsaqct.unpack(BytesIO(packed)))


def query(packed, path, **options):
    return list(xsaqct.Query(path, **options).run(BytesIO(packed)))
