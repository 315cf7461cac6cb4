"""The XML coders on real documents: `python -m tests.bench.xml [--corpus DIR ...]`.

Without --corpus it uses the tree of `images/fetch xml`.
"""

import argparse
import json
import lzma
import subprocess
import sys
import tempfile
import zlib
from io import BytesIO
from pathlib import Path

from compressors.xml import srml, xsaqct
from compressors.xml.block import XmlCoder
from compressors.xml.scan import XmlError
from tests.bench.bitmask import timed
from tests.bench.harness import corpus, table
from tests.fuzz.coders import split, trained_models

TNCFS = [sys.executable, "-m", "tncfs"]
SHOWN = 5


def contents(root):
    return {
        path: path.read_bytes()
        for path in sorted(root.rglob("*"))
        if path.is_file() and not path.is_symlink()
    }


def images(roots, scratch):
    for root in roots:
        used, image = [], scratch / "xml.img"
        for coders in ("zlib", "zlib,zstd", "zlib,zstd,xml"):
            mkfs = [*TNCFS, "mkfs", image, "--force", "--root", root, "--coders", coders]
            subprocess.run(mkfs, check=True, stdout=subprocess.DEVNULL)
            used.append(json.loads(subprocess.check_output([*TNCFS, "info", image, "--json"]))["used_bytes"])
        yield (
            root.name,
            sum(map(len, contents(root).values())),
            *used,
            *(f"{1 - used[2] / n:.1%}" for n in used[:2]),
        )


def speed(files):
    (model,), training = timed(trained_models, "xml", files)
    codec, loading = timed(XmlCoder().load, model)
    blocks = [block.data for block in split(files)]
    payloads, encoding = timed(codec.encode, blocks, [0] * len(blocks), [4096] * len(blocks))
    taken = [(p, len(block), 0) for p, block in zip(payloads, blocks, strict=True) if p is not None]
    _, decoding = timed(codec.decode, *zip(*taken, strict=True))
    each = (f"{1000 * seconds / len(taken):.1f} ms" for seconds in (encoding, decoding))
    yield (len(model), f"{training:.1f} s", f"{loading:.2f} s", *each)


def pack(document):
    return b"".join(xsaqct.pack(BytesIO(document)))


def gzip(document):
    return zlib.compress(document, 9)


def compaction(documents):
    """The largest documents, and those with the most bytes in attributes."""
    parsed = {name: srml.Document(BytesIO(text)) for name, text in documents.items()}
    shares = {
        name: sum(sum(e.removable().values()) for e in parsed[name].elements) / len(text)
        for name, text in documents.items()
    }
    for name in dict.fromkeys([*sorted(shares, key=shares.get, reverse=True)[:SHOWN], *list(documents)[:2]]):
        text, (rules, seconds) = documents[name], timed(srml.learn, [parsed[name]])
        small, dumped = srml.reduce(parsed[name], rules), srml.dump_rules(rules)
        gains = (f"{1 - (len(f(small)) + len(gzip(dumped))) / len(f(text)):.0%}" for f in (gzip, pack))
        ratio = (len(small) + len(dumped)) / len(text)
        yield (name, len(text), f"{shares[name]:.0%}", f"{ratio:.0%}", *gains, f"{seconds:.1f} s")


def packing(documents):
    sizes = {
        name: [len(f(text)) for f in (bytes, gzip, lzma.compress, pack)] for name, text in documents.items()
    }
    for name in list(sizes)[:SHOWN]:
        yield (name, *sizes[name])
    yield (f"all {len(sizes)}", *map(sum, zip(*sizes.values(), strict=True)))


def memory(largest, scratch):
    """Each command in a process of its own, on the largest document with its root's content repeated."""
    root = srml.Document(BytesIO(largest)).elements[0].tag
    start, end = largest.index(root) + len(root), largest.rindex(b"</")
    source, packed, copy = (scratch / name for name in ("in.xml", "packed", "out.xml"))
    # A child's peak starts at its parent's, so a small process stands between.
    measure = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
        "use = resource.getrusage(resource.RUSAGE_CHILDREN);"
        "print(use.ru_utime + use.ru_stime, use.ru_maxrss)"
    )
    for times in (1, 10, 30):
        source.write_bytes(largest[:start] + largest[start:end] * times + largest[end:])
        for command, *paths in (("pack", source, "-o", packed), ("unpack", packed, "-o", copy)):
            run = [sys.executable, "-c", measure, *TNCFS, "xml", command, *paths, "--force"]
            seconds, peak = map(float, subprocess.check_output(run).split())
            yield (source.stat().st_size, command, f"{seconds:.1f} s", f"{peak / 1024:.0f} MiB")
        assert copy.read_bytes() == source.read_bytes()


def well_formed(files):
    """Distinct documents by name, the largest first."""
    found = {}
    for path, text in sorted(files.items(), key=lambda item: -len(item[1])):
        try:
            srml.Document(BytesIO(text))
        except XmlError as error:
            print(f"\nLeft out {path.name}: {error}")
            continue
        if text not in found.values():
            found[f"{path.parent.name}/{path.name}"] = text
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--corpus", type=Path, action="append", help="a tree; documents come from the first")
    roots = parser.parse_args().corpus or [corpus("xml")]
    files = contents(roots[0])
    with tempfile.TemporaryDirectory() as scratch:
        columns = ["tree", "file bytes", "zlib", "zlib,zstd", "zlib,zstd,xml", "below zlib", "below zstd"]
        table("Images", columns, images(roots, Path(scratch)))
        columns = ["model bytes", "training", "loading", "encoding a block", "decoding a block"]
        table("The block coder", columns, speed(list(dict.fromkeys(files.values()))))
        documents = well_formed(files)
        columns = ["file", "bytes", "in attributes", "reduced", "gzip gains", "pack gains", "learning"]
        table("SRML, with the rules counted", columns, compaction(documents))
        table("XSAQCT", ["file", "bytes", "gzip -9", "xz -6", "pack"], packing(documents))
        columns = ["input bytes", "command", "CPU time", "peak memory"]
        table("Streaming", columns, memory(next(iter(documents.values())), Path(scratch)))


if __name__ == "__main__":
    main()
