"""Whatever packs comes back; a damaged packed file gives ArchiveError."""

from contextlib import suppress
from unittest.mock import patch

from compressors.xml.scan import XmlError
from compressors.xml.xsaqct import ArchiveError, archive
from tests.compressors.xml.scan.documents import awkward, random_document
from tests.compressors.xml.xsaqct.support import framed, pack, query, unpack
from tests.fuzz.mutation import mutate

EXPAND = archive._expand


def run(rng):
    document = rng.choice([random_document(rng), awkward(rng.choice(["UTF-8", "UTF-16", "GB18030"]))])
    frame_size = rng.choice([300, 1 << 20, 1 << 20])
    with suppress(XmlError):
        changed = mutate(rng, document)
        assert unpack(rng.choice([pack, framed])(changed, frame_size)) == changed

    def expand(stream, size):
        """Damage behind the checksum."""
        content = EXPAND(stream, size)
        return mutate(rng, content).ljust(size, b"\0")[:size] if rng.random() < 0.3 else content

    packed = rng.choice([pack, framed, framed])(document, frame_size)
    with patch.object(archive, "_expand", expand):
        for data in (packed, mutate(rng, packed)):
            with suppress(ArchiveError):
                assert unpack(data) == document
            with suppress(ArchiveError):
                query(data, rng.choice(["//b", "//*[2]/@x", "//text()"]))
