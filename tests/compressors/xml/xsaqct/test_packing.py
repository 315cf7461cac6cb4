import base64
import random
import subprocess
import tracemalloc
import zlib
from io import BytesIO

import pytest

from compressors.xml import xsaqct
from compressors.xml.scan import MAX_DEPTH
from compressors.xml.xsaqct.archive import Archive
from compressors.xml.xsaqct.tree import numbers
from compressors.xml.xsaqct.unpacker import Frame
from tests.compressors.xml.block.samples import board
from tests.compressors.xml.scan.documents import awkward, random_document
from tests.compressors.xml.xsaqct.support import framed, pack, query, unpack


def annotated(document):
    """Each path's annotation as the paper writes it, and its last texts."""
    found = {}

    def visit(node, path):
        rounds = sum(numbers(node.structure().rounds))
        for child in node.children:
            counts, inner = dict(child.structure().counts()), f"{path}/{child.name.decode()}"
            found[inner] = [counts.get(at, 0) for at in range(rounds)], child.last.read().split(b"\0")[:-1]
            visit(child, inner)

    visit(Frame(next(Archive(BytesIO(framed(document)[5:])).frames())).root, "")
    return found


def test_the_papers_annotations():
    """Section III A: under a node annotated [2, 1], a child first met in the last element gets [0, 0, 1]."""
    assert annotated(b"<r><a><m><x>1</x><x>2</x></m><m><x>3</x></m></a><a><m><new>4</new></m></a></r>") == {
        "/r": ([1], [b""]),
        "/r/a": ([2], [b"", b""]),
        "/r/a/m": ([2, 1], [b"", b"", b""]),
        "/r/a/m/x": ([2, 1, 0], [b"1", b"2", b"3"]),
        "/r/a/m/new": ([0, 0, 1], [b"4"]),
    }


def test_a_repeating_order_takes_another_round():
    found = annotated(b"<r><b/><c/><b/><b/></r>")
    assert (found["/r/b"][0], found["/r/c"][0]) == ([1, 2], [1, 0])


def test_a_file_of_version_1_stays_readable():
    assert (
        unpack(
            bytes.fromhex(
                "8958535101057574662d38282b0163e6646064042226064611060606264606564626c622a0082f23"
                "0b6322136312509493890100b231f8901d01636064646460626004510a89b6eaea76200e032383be"
                "1d00a62317b20f00000a000001203e007800bfbb260307003100a0de1c3900f9900f99"
            )
        )
        == b"<r a='1'>x<b/></r >\n"
    )


@pytest.mark.parametrize(
    "document",
    [
        awkward(),
        awkward("UTF-8", "utf-8-sig"),
        awkward("UTF-16"),
        awkward("UTF-16", "utf-16-be"),
        awkward("UTF-32"),
        awkward("windows-1252"),
        awkward("IBM500"),
        awkward("GB18030"),
        # Two spellings of one character, and escapes that change nothing.
        b'<?xml version="1.0" encoding="windows-31j"?><r>' + b"<a>\x87\x90\x81\xe0</a>" * 4000 + b"</r>",
        b'<?xml version="1.0" encoding="ISO-2022-JP"?><r>\x1b(B\x1b$B' + b"$3" * 20000 + b"\x1b(B</r>\x1b(B",
        b"<a/>",
        b"<a" + b" " * 300_000 + b'b="" ' + b"\n" * 300_000 + b"/>",
        b"<a>" * MAX_DEPTH + b"</a>" * MAX_DEPTH,
        b"<a><![CDATA[" + "]é<".encode() * 30000 + b"]]>" + b"&amp;\r\n" * 20000 + b"</a>" + b"\r\n" * 30000,
    ],
    ids=range(14),
)
@pytest.mark.parametrize("frame_size", [1500, 1 << 20])
def test_the_same_bytes_come_back(document, frame_size):
    assert unpack(framed(document, frame_size)) == document


def test_frames_may_end_anywhere():
    for seed in range(60):
        rng = random.Random(seed)
        document = random_document(rng) if seed % 10 else awkward()
        assert unpack(framed(document, rng.choice([1, 50, 200]))) == document


def test_many_paths_fill_several_frames():
    document = b"<r>" + b"".join(b"<e%d/>" % n for n in range(20000)) + b"</r>"
    assert unpack(packed := framed(document)) == document
    assert query(packed, "/r/e19999") == ["<e19999/>"]


def test_it_beats_deflate():
    document = board("a", 400)
    assert len(pack(document)) < 0.8 * len(zlib.compress(document, 9))


def documents():
    rng = random.Random(3)
    noise = base64.encodebytes(rng.randbytes(150_000))
    yield from (b"<a/>", awkward(), awkward("UTF-16"), awkward("IBM500"))
    yield from (random_document(rng, size) for size in (5, 50, 500))
    yield from (board("a", size) for size in (1, 10, 100))
    yield b"<a>" + noise + b"</a>"
    yield (
        b"<a>"
        + b"".join(b"<%s>%s</%s>" % ((b"e%x" % rng.getrandbits(30),) * 3) for _ in range(3000))
        + b"</a>"
    )
    yield b"<a>" + b"".join(b"<e%d>%s</e%d>" % (n, noise[:9000], n) for n in range(60)) + b"</a>"


@pytest.mark.parametrize("document", list(documents()), ids=len)
def test_it_is_never_larger_than_gzip(document):
    packed = pack(document, 1 << 16)
    assert len(packed) <= len(subprocess.check_output(["gzip", "-9n"], input=document))
    assert unpack(packed) == document
    assert query(packed, "//text()") == query(framed(document), "//text()")


@pytest.mark.parametrize(
    ("method", "stream"),
    [
        (1, zlib.compress(b"<a/>")[2:-5]),
        (1, zlib.compress(b"<a/>")[2:]),
        (0, b""),
        (2, b"\7"),
        (3, b"x"),
        (9, b""),
    ],
)
def test_a_bad_stream_with_a_right_checksum_is_noticed(method, stream):
    stream = bytes([method]) + stream
    with pytest.raises(xsaqct.ArchiveError, match="damaged"):
        unpack(b"\x89XSQ\2" + stream + zlib.crc32(stream).to_bytes(4, "little"))


def test_memory_does_not_grow_with_the_document():
    def peak(count):
        text = b"<a k='v'>" + b"text " * 400 + b"</a>"
        source = BytesIO(b"<r>" + text * count + b"<![CDATA[" + text * count + b"]]></r>")
        tracemalloc.start()
        try:
            packed = b"".join(xsaqct.pack(source, 1 << 17))
            assert sum(map(len, xsaqct.unpack(BytesIO(packed)))) == source.tell()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(1200) < peak(120) + 400_000


@pytest.mark.parametrize("form", [pack, framed])
def test_every_damaged_byte_and_every_cut_is_noticed(form):
    packed = form(awkward())
    flipped = [packed[:at] + bytes([packed[at] ^ 0x41]) + packed[at + 1 :] for at in range(len(packed))]
    for bad in [*flipped, *(packed[:at] for at in range(len(packed))), packed + b"\0"]:
        with pytest.raises(xsaqct.ArchiveError):
            unpack(bad)
