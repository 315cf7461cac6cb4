"""repack, as far as no kernel is needed: tests/kernel/foreign has the kernel's verdict."""

import errno
import io
import random
import re
import shutil
from pathlib import Path

import pytest
import tncfs
from tncfs.foreign.dump import find_all
from tncfs.foreign.image import open_foreign, open_tree
from tncfs.foreign.rewriting import Rewrite
from tncfs.foreign.ubifs import nodes
from tncfs.foreign.ubifs.lpt import Lpt, Usage
from tncfs.tree import write_tar

from tests.tools.foreign import answers
from tests.tools.foreign.images import make_jffs2, make_ubi, mtd_utils, plain_tree, rich_tree, with_spare
from tests.tools.tree.trees import ACL, directory, entries, file, symlink, unprivileged

BLOCK = 16384


def archive(tree):
    write_tar(tree, stream := io.BytesIO(), None)
    stream.seek(0)
    return stream


def with_noise(size):
    return archive(entries({b"": directory(), b"noise": file(random.Random(size).randbytes(size))}))


def rewritten(original, tree, new):
    with open_foreign(original) as image, open(new, "wb") as out:
        Rewrite(image, None, None, None).write(out, tree, new.parent, lambda *_: None)
    ours, damage = answers.read(new)
    assert (answers.differences(answers.listing(tree), ours), damage) == ([], [])
    return tncfs.info(new)


@pytest.mark.parametrize("options", ["-x lzo", "-x zstd -f 3", "-x zlib -k test", "-x none"])
def test_ubi_keeps_its_parameters_and_other_volumes(root, tmp_path, options):
    original = make_ubi(root, tmp_path, options=f"-F {options}")
    old, new = tncfs.info(original), rewritten(original, rich_tree("ubifs"), tmp_path / "new")
    assert new["partitions"][0]["rebuild"] == old["partitions"][0]["rebuild"]
    assert new["partitions"][0]["ubinize_cfg"] == old["partitions"][0]["ubinize_cfg"]
    assert new["volumes"][1]["rebuild"] == old["volumes"][1]["rebuild"]
    assert new["volumes"][1]["compressors"].keys() == old["volumes"][1]["compressors"].keys()
    before, after = original.read_bytes(), (tmp_path / "new").read_bytes()
    assert after[: 5 * BLOCK] == before[: 5 * BLOCK] and after[-2 * BLOCK :] == before[-2 * BLOCK :]
    assert rewritten(tmp_path / "fs.ubifs", rich_tree("ubifs"), tmp_path / "bare")["kind"] == "ubifs"


@pytest.mark.parametrize("options", ["-b", "-n -x zlib", "-X lzo -x zlib -x rtime -c 16", "-m none"])
@pytest.mark.parametrize("summaries", [False, True])
def test_jffs2_keeps_its_parameters(root, tmp_path, options, summaries):
    original = make_jffs2(root, tmp_path, options, summaries=summaries)
    old, new = tncfs.info(original), rewritten(original, rich_tree("jffs2"), tmp_path / "new")
    assert new["volumes"][0]["jffs2"] == old["volumes"][0]["jffs2"]


def test_big_endian_jffs2_satisfies_mtd_utils(root, tmp_path):
    """No kernel here is big-endian."""
    tncfs.repack(make_jffs2(root, tmp_path, "-b", summaries=True), root, tmp_path / "new")
    mtd_utils("jffs2dump -b -c new >log && jffs2dump -b -e little new >/dev/null", tmp_path)
    assert "Wrong" not in (log := (tmp_path / "log").read_text(errors="replace")) and "Inode Sum" in log
    assert answers.read(tmp_path / "little")[0] == answers.read(tmp_path / "new")[0]


@pytest.mark.parametrize("count", [80, 2000, 9000, 40000])
def test_the_lpt_is_that_of_mkfs_ubifs(root, tmp_path, count):
    make_ubi(root, tmp_path, options=f"-c {count}", lebs=200)
    data = (tmp_path / "fs.ubifs").read_bytes()
    superblock = nodes.Superblock.parse(data)
    lebs = [data[at : at + superblock.leb_size] for at in range(0, len(data), superblock.leb_size)]
    usage = []
    for leb in lebs[superblock.first_main :]:
        found = list(nodes.scan(leb))
        end = (found[-1][0] + len(found[-1][1]) + 7) & ~7 if found else 0
        usage.append(Usage(len(leb) - end - -end % 512, -end % 512, leb[20] == nodes.INDEX))
    lpt = Lpt(superblock, usage)
    assert bool(superblock.flags & nodes.BIG_LPT) == (count > 2000)
    assert lpt.places == nodes.Master.parse(lebs[1])[16:24]
    ours, theirs = lpt.blocks[0], bytearray(lebs[nodes.FIRST_LOG + superblock.log_lebs])
    if count > 2000:  # mkfs.ubifs lists 256 saved blocks, even where there are fewer
        saved, own_table = lpt.places[7], lpt.places[5]
        assert theirs[saved + 2 : saved + 20] == ours[saved + 2 : saved + 20]
        theirs[saved:own_table] = ours[saved:own_table]
    assert theirs.startswith(ours)


def test_the_trip_through_a_tncfs_image(ubi, jffs2, tmp_path):
    for original in ubi, jffs2:
        tncfs.mkfs(tmp_path / "edit.img", original, coders=["zlib"], size="8M", force=True)
        with tncfs.open(tmp_path / "edit.img") as volume:
            volume.write_bytes("etc/hostname", b"other\n")
        assert tncfs.repack(original, tmp_path / "edit.img", tmp_path / "new", force=True) == []
        changes = answers.differences(answers.read(tmp_path / "new")[0], answers.read(original)[0])
        assert changes and all(line.startswith("b'etc/hostname': ") for line in changes)
    assert (tmp_path / "new").stat().st_size == jffs2.stat().st_size


def test_flags_of_inodes_are_kept(ubi, root, saved, tmp_path):
    data = ubi.with_suffix(".ubifs").read_bytes()
    for at in find_all(data, nodes.MAGIC):
        node = nodes.node_in(data, at)
        if node and node[20] == nodes.INODE and (fields := nodes.InodeFields.parse(node)).size == 50_000:
            immutable = nodes.seal(0, nodes.sequence_of(node), node[24:40] + fields._replace(flags=4).pack())
            data = data.replace(node, immutable)
    tncfs.repack(saved(data), root, tmp_path / "new")
    with open_tree(tmp_path / "new", None) as tree:
        assert (tree.find("bin/ls").flags, tree.find("runs").flags) == (4, 1)
        assert tree.fs.survey(tree.find("bin/ls")) == {"none": 50_000}


@pytest.mark.parametrize("kind", ["ubi", "jffs2"])
def test_a_tree_that_does_not_fit_is_told_by_how_much(request, tmp_path, kind):
    original, size = request.getfixturevalue(kind), 1_300_000
    with pytest.raises(tncfs.Error, match="does not fit") as refusal:
        tncfs.repack(original, with_noise(size), tmp_path / "new")
    assert list(tmp_path.iterdir()) == []
    excess = int(float(re.search(r"by ([\d.]+) KiB", str(refusal.value))[1]) * 1024)
    tncfs.repack(original, with_noise(size - excess), tmp_path / "new")
    with pytest.raises(tncfs.Error, match="does not fit"):
        tncfs.repack(original, with_noise(size - excess * 3 // 4 + 2 * BLOCK), tmp_path / "newer")


def test_size_is_not_advised_where_the_superblock_is_the_limit(root, tmp_path):
    original = make_ubi(root, tmp_path, lebs=50, options="-c 80")
    with pytest.raises(tncfs.Error, match="allows no more than 80"):
        tncfs.repack(original, with_noise(80 * BLOCK), tmp_path / "new")


def test_volume_also_picks_the_tree_of_a_root_that_has_several(ubi, jffs2, saved, tmp_path):
    tncfs.repack(ubi, with_noise(100), tmp_path / "small")
    both = saved((tmp_path / "small").read_bytes() + jffs2.read_bytes())
    tncfs.repack(ubi, both, tmp_path / "new", volume="rootfs")
    with open_tree(tmp_path / "new", None) as tree:
        assert list(tree.root.children) == [b"noise"]


def test_an_image_grows_where_the_original_sets_no_limit(root, tmp_path):
    ubi = make_ubi(root, tmp_path, lebs=200, volume="vol_flags=autoresize")
    for original in ubi, make_jffs2(root, tmp_path):
        (note,) = tncfs.repack(original, with_noise(1 << 20), tmp_path / "new", force=True)
        assert "grew" in note and answers.read(tmp_path / "new")[0][b"noise"]["size"] == 1 << 20
        with pytest.raises(tncfs.Error, match="does not fit"):
            tncfs.repack(original, with_noise(1 << 20), tmp_path / "newer", size="1M")


def test_autoresize_in_a_dump_ends_with_the_chip(root, tmp_path, saved):
    data = make_ubi(root, tmp_path, lebs=200, volume="vol_flags=autoresize").read_bytes()
    dump = saved(data + data[:64].ljust(BLOCK, b"\xff") * 70)
    assert tncfs.repack(dump, with_noise(700_000), tmp_path / "new") == []
    with pytest.raises(tncfs.Error, match="does not fit"):
        tncfs.repack(dump, with_noise(1_500_000), tmp_path / "newer")


def test_a_dump_of_nand_is_not_padded(root, tmp_path, saved):
    data = make_jffs2(root, tmp_path, "-n --pad=1048576").read_bytes()
    tncfs.repack(saved(data), root, tmp_path / "padded")
    tncfs.repack(saved(b"\xff" * BLOCK + data), root, tmp_path / "short")
    padded, short = (tmp_path / "padded").read_bytes(), (tmp_path / "short").read_bytes()
    assert len(short) < len(data) and padded == short.ljust(len(data), b"\xff")


def test_a_full_original_can_be_repacked(root, tmp_path):
    original = make_ubi(root, tmp_path, volume="vol_type=dynamic")
    assert tncfs.repack(original, original, tmp_path / "new") == [
        "the filesystem is so full that the kernel may refuse writes"
    ]
    with pytest.raises(tncfs.Error, match="give it with --size"):
        tncfs.repack(original, with_noise(400_000), tmp_path / "newer")
    assert tncfs.repack(original, with_noise(400_000), tmp_path / "newer", size="1M") == []


def test_unchanged_data_does_not_grow(tmp_path):
    """Our LZO is a little weaker than that of mtd-utils on machine code."""
    (root := tmp_path / "root").mkdir()
    (root / "program").write_bytes(Path(shutil.which("bash")).read_bytes()[:800_000])
    make_ubi(root, tmp_path)
    for original in (
        tmp_path / "fs.ubifs",
        make_jffs2(root, tmp_path, "-X lzo -x zlib -x rtime", erase_size=1 << 20),
    ):
        tncfs.repack(original, root, tmp_path / "new", force=True)
        with open_tree(original, None) as old, open_tree(tmp_path / "new", None) as new:
            for at in range(0, 800_000, 4096):
                before, after = (tree.find("program").stored_at(at) for tree in (old, new))
                assert before is None or after is None or len(after.data) <= len(before.data)


def test_an_unknown_erase_size_is_taken_as_small_as_can_be(tmp_path, root):
    original = make_jffs2(root / "bin", tmp_path, erase_size=128 << 10)
    small = tncfs.info(original)["volumes"][0]["jffs2"]
    assert small["erase_size"] < 128 << 10 and not small["erase_size_is_certain"]
    assert "give the chip's with --erase-size" in tncfs.repack(original, root, tmp_path / "new")[0]
    marker = original.read_bytes()[:12]
    assert list(find_all((tmp_path / "new").read_bytes(), marker)) == [0]
    tncfs.repack(original, root, tmp_path / "told", erase_size="64K", size="512K")
    assert list(find_all((tmp_path / "told").read_bytes(), marker)) == list(range(0, 512 << 10, 64 << 10))


def test_a_dump_becomes_a_plain_image(ubi, root, saved, tmp_path):
    tncfs.repack(ubi, root, tmp_path / "plain")
    dump = saved(with_spare(b"boot" * BLOCK + ubi.read_bytes(), 512, 16))
    (note,) = tncfs.repack(dump, root, tmp_path / "new")
    assert "only the UBI partition, which starts at byte 0x10800" in note
    assert answers.read(tmp_path / "new") == answers.read(tmp_path / "plain")
    assert (tmp_path / "new").stat().st_size == (tmp_path / "plain").stat().st_size


@pytest.mark.parametrize(
    ("kind", "name", "node", "why"),
    [
        (
            "ubi",
            b"f",
            file(mode=0o660, xattrs={b"system.posix_acl_access": ACL}),
            "f: UBIFS cannot hold POSIX ACLs",
        ),
        ("ubi", b"f", file(xattrs={b"user.a": bytes(4097)}), "user.a has 4097 bytes"),
        ("jffs2", b"f", file(uid=65536), "no id above 65535"),
        ("jffs2", b"f", file(mtime_ns=-(10**9)), "from 1970"),
        ("jffs2", b"f" * 255, file(), "no name above 254"),
        ("jffs2", b"f", symlink(b"t" * 255), "no symlink to a path above 254"),
        ("jffs2", b"f", file(xattrs={b"user.a": bytes(20000)}), "too many for erase blocks"),
    ],
)
def test_nothing_is_dropped_in_silence(request, tmp_path, kind, name, node, why):
    with pytest.raises(tncfs.Error, match=why):
        tncfs.repack(
            request.getfixturevalue(kind), archive(entries({b"": directory(), name: node})), tmp_path / "new"
        )
    assert list(tmp_path.iterdir()) == []


def test_no_root_is_needed_and_lost_owners_are_noted(jffs2, open_path):
    tncfs.repack(jffs2, archive(plain_tree()), open_path / "old", all_root=True)
    assert tncfs.extract(open_path / "old", io.BytesIO()) == []  # imports what an ordinary user may not reach
    with unprivileged(open_path):
        assert tncfs.extract(open_path / "old", open_path / "tree") == []
        (note,) = tncfs.repack(open_path / "old", open_path / "tree", open_path / "new")
        assert "now belong to your user" in note
        assert tncfs.repack(open_path / "old", open_path / "tree", open_path / "newer", all_root=True) == []


def test_wrong_requests(ubi, root, tmp_path):
    for options, why in [
        ({"volume": "kernel"}, "volume kernel holds no UBIFS or JFFS2"),
        ({"erase_size": "64K"}, "leave out --erase-size"),
        ({"output": ubi, "force": True}, "is the input itself"),
        ({"original": root / "noise"}, "not a UBI, UBIFS or JFFS2 image"),
    ]:
        with pytest.raises(tncfs.Error, match=why):
            tncfs.repack(**{"original": ubi, "root": root, "output": tmp_path / "new", **options})
    with tncfs.open(ubi) as volume, pytest.raises(OSError) as refusal:
        volume.write_bytes("etc/hostname", b"")
    assert refusal.value.errno == errno.EROFS
