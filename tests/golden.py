"""Makes the golden files of a new format version in images/: `python -m tests.golden`.

The files of a released version never change. The manifest is written from the input, not read from the image.
"""

import hashlib
import json
import lzma
import os
import struct
import sys
import tempfile
from pathlib import Path

import tncfs
from tncfs.tree import write_tar

from compressors import Model, dump_models, train
from compressors.armlib.settings import Layout
from fsd.volume.record import FORMAT_VERSION
from tests.compressors import samples
from tests.compressors.armlib import forests
from tests.compressors.bytecode import samples as bytecode
from tests.compressors.xml.block import samples as xml
from tests.tools.tree.trees import describe, entries, file, sample

IMAGES = Path(__file__).parents[1] / "images"


def digests(description):
    """One line for each path of `describe`. Times are left out for what was changed after mkfs."""
    lines = {}
    for path, facts in description.items():
        facts = facts | {"xattrs": sorted(facts["xattrs"].items()), "data": facts["data"] or b""}
        facts["time"] *= path not in (b"", b"journalled")
        lines[repr(path)] = hashlib.sha256(repr(sorted(facts.items())).encode()).hexdigest()[:16]
    return lines


def make(work, stem):
    documents = xml.files()
    contents = samples.files() | documents | bytecode.files()
    contents |= dict.fromkeys(["twin-1", "twin-2", "deleted"], samples.noise("twin", 5000))
    table = b"".join(struct.pack("<II", 0x10000 + 4 * row, 23 | row % 7 << 8) for row in range(4096))
    names = b"".join(b"symbol_%d\0" % (row * 7919 % 9973) for row in range(3000))
    contents["thumb"] = samples.elf(samples.thumb_code("thumb", 40_960), table + names)
    contents["a64"] = samples.elf(samples.a64_code("a64", 40_960), machine=samples.EM_AARCH64)
    short = samples.noise("z", 140)
    contents["for-zlib"] = short + short[10:20] + short[30:36]
    # For each of ARMlib's layouts: a piece of its dictionary, and blocks that have matches in it.
    layouts = [layout for layout in Layout if layout != Layout.PAPER]
    for layout in layouts:
        contents |= {f"{layout.name}-{n}": b.data for n, b in enumerate(forests.blocks_for(layout)[-3:])}
    nodes = dict(sample()) | {
        os.fsencode(name.replace("/", "-")): file(data) for name, data in contents.items()
    }
    with open(work / "tree.tar", "wb") as stream:
        write_tar(entries(dict(sorted(nodes.items()))), stream, None)
    # Beside so many rivals, the models of bitmask and xml would not pay.
    forced = train(samples.sources(samples.files()), coders=["bitmask"])
    forced += train(samples.sources(documents), coders=["xml"])
    rest = {name: data for name, data in contents.items() if name not in documents}
    others = [model for model in train(samples.sources(rest)) if model.coder_name != "bitmask"]
    others += [Model(3, "armlib", forests.grown(layout)) for layout in layouts]
    Path(f"{stem}.model").write_bytes(dump_models(others + forced))
    geometry = {"size": "2M", "page_size": 512, "erase_size": "16K", "fanout": 8, "bad_blocks": 1}
    tncfs.mkfs(work / "image", work / "tree.tar", model=f"{stem}.model", label="golden", **geometry)
    # What follows stays in the journal: it ends in a cut, and spans erase blocks.
    with tncfs.open(work / "image") as volume:
        volume.write_bytes("journalled", b"first")
        volume.sync()
        orphan = volume.open("deleted")
        volume.remove("deleted")
        volume.write_bytes("journalled", samples.noise("journal", 40_000))
        volume.sync()
        volume.powercut()
    orphan.close()
    del nodes[b"deleted"]
    nodes[b"journalled"] = file(samples.noise("journal", 40_000))
    Path(f"{stem}.img.xz").write_bytes(lzma.compress((work / "image").read_bytes()))
    Path(f"{stem}.json").write_text(json.dumps(digests(describe(sorted(nodes.items()))), indent=0) + "\n")


if __name__ == "__main__":
    target = IMAGES / f"format-{FORMAT_VERSION}"
    if Path(f"{target}.img.xz").exists():
        sys.exit(f"{target}.img.xz exists, and must stay as it is")
    with tempfile.TemporaryDirectory() as folder:
        make(Path(folder), target)
