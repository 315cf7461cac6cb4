import random
import struct
from itertools import accumulate

import pytest

from compressors import Chooser, train
from compressors.armlib import training
from compressors.armlib._growing import Corpus, grow
from compressors.armlib.elf import read_program
from compressors.armlib.model import ArmlibCodec, load_forest
from compressors.armlib.settings import GENERAL, Layout, Settings
from fsd.files.builder import slots_in_ram
from tests.compressors.armlib.forests import blocks_for, grown, tricky
from tests.compressors.armlib.twin_model import Leaf, read_model
from tests.compressors.samples import (
    EM_AARCH64,
    a32_code,
    a64_code,
    blocks_of,
    elf,
    noise,
    sources,
    thumb_code,
)
from tests.fuzz.coders import trained_models
from tests.fuzz.mutation import mutate

SIZE = 8 * 4096
A32, THUMB, A64 = a32_code("a", SIZE), thumb_code("a", SIZE), a64_code("a", SIZE)


def trained(contents, jobs=1, **options):
    settings = {f"armlib.{name}": value for name, value in options.items()}
    return train(sources(contents), coders=["zlib", "armlib"], options=settings, jobs=jobs)


def layouts(contents, **options):
    return sorted(Layout(model.data[1]) for model in trained(contents, **options) if model.data)


def proposed(content, **options):
    return sorted(Layout(model[1]) for model in trained_models("armlib", [content], **options))


def stored_size(models, contents):
    chosen = Chooser(slots_in_ram(models), "size").encode(*blocks_of(contents))
    return sum(len(payload) for _, payload in chosen) + sum(len(model.data) for model in models)


def nodes_of(node, depth=0):
    yield node, depth
    for child in () if isinstance(node, Leaf) else node.children:
        yield from nodes_of(child, depth + 1)


@pytest.mark.parametrize("sections", [True, False])
def test_a_mixed_tree_gets_a_model_for_each_instruction_set(sections):
    contents = {
        "both": elf(A32 + THUMB, sections=sections),
        "64": elf(A64, machine=EM_AARCH64, sections=sections),
    }
    assert layouts(contents) == [Layout.A32, Layout.THUMB, Layout.A64]


def test_tables_and_strings_get_models_of_their_own():
    data = tricky(Layout.WORDS, 0, SIZE) + tricky(Layout.BYTES, 0, 4 * SIZE)
    assert layouts({"program": elf(A32, data)}) == [Layout.A32, Layout.WORDS, Layout.TEXT]
    assert layouts({"program": elf(A32, data)}, speed="quick") == [Layout.A32, Layout.WORDS, Layout.BYTES]


@pytest.mark.parametrize("isa", ["a32", "thumb", "a64", "mips", "mipsel", "riscv", "x86-64", "i386"])
def test_raw_firmware_gets_the_layout_of_its_isa(isa):
    layout = Layout[isa.upper().replace("-", "_")]
    assert proposed(tricky(layout, 0, SIZE), isa=isa) == [layout]


def test_raw_firmware_without_an_isa_gets_a_general_layout():
    assert layouts({"firmware": A32}) in ([layout] for layout in GENERAL)
    assert layouts({"firmware": A32}, speed="quick") == []
    assert layouts({"firmware": A32}, speed="quick", isa="general") in ([layout] for layout in GENERAL)


@pytest.mark.parametrize(
    ("machine", "order", "layout"),
    [
        (3, "<", Layout.I386),
        (8, ">", Layout.MIPS),
        (8, "<", Layout.MIPSEL),
        (62, "<", Layout.X86_64),
        (243, "<", Layout.RISCV),
        (40, ">", Layout.A32),
        (EM_AARCH64, ">", Layout.A64),
    ],
)
def test_the_elf_header_chooses_the_layouts(machine, order, layout):
    tables = Layout.WORDS if order == "<" else Layout.WORDS_BIG
    code = A32 if layout == Layout.A32 else tricky(layout, 0, SIZE)
    program = elf(code, tricky(tables, 0, SIZE), machine=machine, order=order)
    assert proposed(program) == sorted([layout, tables])


@pytest.mark.parametrize("layout", [Layout.WORDS, Layout.WORDS_BIG], ids=repr)
def test_an_unknown_machine_gets_the_general_layout_that_suits_it(layout):
    rng, order = random.Random(0), "<" if layout == Layout.WORDS else ">"
    words = accumulate(rng.choices([1 << 16, 77777, 99991], k=SIZE // 4), initial=1 << 30)
    assert layouts({"program": elf(struct.pack(f"{order}{SIZE // 4 + 1}I", *words), machine=999)}) == [layout]


def test_an_unknown_machine_whose_instructions_vary_in_length_gets_bytes():
    rng = random.Random(0)
    instructions = [bytes(128 | byte for byte in rng.randbytes(rng.randint(1, 5))) for _ in range(40)]
    assert layouts({"program": elf(b"".join(rng.choices(instructions, k=SIZE // 3)), machine=94)}) == [
        Layout.BYTES
    ]


def test_sections_that_are_never_loaded_are_not_taken_for_tables():
    rng = random.Random(0)
    entries = [bytes(128 | byte for byte in rng.randbytes(rng.randint(1, 5))) for _ in range(40)]
    program = elf(A32, b"".join(rng.choices(entries, k=SIZE // 3)))
    assert proposed(program) == [Layout.A32, Layout.WORDS]
    assert proposed(patched(program, len(program) - 32, "<I", 0)) == [Layout.A32, Layout.BYTES]


def test_scripts_get_the_text_layout_and_compressed_files_none():
    assert layouts({"script": tricky(Layout.TEXT, 0, 2 * SIZE), "archive": noise("gz", SIZE)}) == [
        Layout.TEXT
    ]


def test_isa_does_not_override_an_elf_file():
    assert layouts({"program": elf(A32)}, isa="a64") == [Layout.A32]


def test_armlib_works_without_a_general_coder():
    assert [model.coder_name for model in train(sources({"p": elf(A32)}), coders=["armlib"])] == ["armlib"]


def patched(content, at, form, value):
    return content[:at] + struct.pack(form, value) + content[at + struct.calcsize(form) :]


NOT_PROGRAMS = {
    "unknown byte order": patched(elf(A32), 5, "B", 3),
    "unknown class": patched(elf(A32), 4, "B", 9),
    "header only": elf(A32)[:52],
    "half a header": elf(A32)[:30],
    "code cut off": elf(A32)[:-4096],
    "segments past the end": patched(elf(A32, sections=False), 28, "<I", 2**32 - 1),
    "endless segments": patched(elf(A32, sections=False), 44, "<H", 65535),
    "empty entries": patched(elf(A32, sections=False), 42, "<H", 0),
}


@pytest.mark.parametrize("name", NOT_PROGRAMS)
def test_malformed_elf_files_are_just_data(name):
    assert read_program(sources(NOT_PROGRAMS)[list(NOT_PROGRAMS).index(name)]) is None
    assert layouts({name: NOT_PROGRAMS[name]}, speed="quick") == []


def test_segments_stand_in_for_a_broken_section_table():
    [file] = sources({"program": patched(elf(A32), 32, "<I", 2**31)})
    assert read_program(file).code == [range(4096, 4096 + SIZE)]


def test_damaged_headers_never_point_outside_the_file():
    rng, found = random.Random(0), 0
    for _ in range(300):
        content = elf(A32[:64], machine=rng.choice((40, EM_AARCH64)))
        [file] = sources(
            {"f": mutate(rng, content[:120]).ljust(120) + content[120:-100] + mutate(rng, content[-100:])}
        )
        if program := read_program(file):
            found += 1
            assert all(0 <= span.start <= span.stop <= file.size for span in program.code)
    assert 0 < found < 300


@pytest.mark.parametrize("preset", ["paper-binary", "paper-multi"])
def test_the_paper_presets_ask_only_about_the_last_16_tokens(preset):
    _, trees = read_model(grown(Layout.PAPER, preset))
    widths = set()
    for place, tree in enumerate(trees):
        for node, _ in nodes_of(tree):
            if isinstance(node, Leaf):
                assert node.boosted == []
                continue
            unit, token = divmod(node.predictor, 8)
            assert 1 <= 8 * unit + place - token <= 16
            widths.add(len(node.children))
            if preset == "paper-binary":
                equality, less_than = node.groups.count(1) in (1, 15), node.groups == sorted(node.groups)
                assert equality or less_than
    assert widths == {2} if preset == "paper-binary" else max(widths) == 16


def test_the_paper_presets_model_code_only_and_lose_to_the_default():
    contents = {"program": elf(A32, tricky(Layout.WORDS, 0, SIZE))}
    paper = trained(contents, preset="paper-binary")
    assert [model.data[1] for model in paper if model.data] == [Layout.PAPER]
    assert (
        stored_size(trained(contents), contents)
        < stored_size(paper, contents)
        < stored_size(paper[:1], contents)
    )


def test_pruning_leaves_one_leaf_where_there_is_nothing_to_learn():
    blocks = [b._replace(data=random.Random(n).randbytes(4096)) for n, b in enumerate(blocks_for(Layout.A64))]
    model = training.grow_model(Layout.PAPER, blocks, Settings.from_options({}), None)
    assert all(isinstance(tree, Leaf) for tree in read_model(model)[1])


def test_speed_trades_size_for_fewer_nodes():
    data, offsets, _ = zip(*blocks_for(Layout.THUMB), strict=True)
    small, quick = (grown(Layout.THUMB, speed=speed) for speed in ("small", "quick"))
    sizes = [sum(map(len, ArmlibCodec(m).encode(data, offsets, [9999] * len(data)))) for m in (small, quick)]
    counts = [sum(1 for tree in read_model(m)[1] for _ in nodes_of(tree)) for m in (small, quick)]
    assert sizes[0] < sizes[1] and counts[0] > counts[1]


def test_clustering_gives_unlike_code_a_model_each():
    other = bytes(byte ^ 0x0B if n % 4 < 3 else byte for n, byte in enumerate(a32_code("b", 2 * SIZE)))
    contents = {"one": elf(a32_code("a", 2 * SIZE)), "other": elf(other)}
    models = trained(contents, models="2")
    assert models == trained(contents, models="2", jobs=3)
    chooser = Chooser(slots_in_ram(models), "size")
    used = [{slot for slot, _ in chooser.encode(*blocks_of({n: contents[n]}))[1:-1]} for n in contents]
    assert sorted(used, key=min) == [{2}, {3}]


def test_the_paper_presets_can_have_several_trees():
    models = trained_models("armlib", [elf(a32_code("a", 2 * SIZE))], preset="paper-multi", models="3")
    assert len(set(models)) == 3 and {model[1] for model in models} == {Layout.PAPER}


def test_a_forest_that_is_too_large_is_grown_again_at_a_higher_price(monkeypatch):
    nodes = load_forest(grown(Layout.A32)).nodes
    monkeypatch.setattr(training, "NODE_LIMIT", nodes - 1)
    model = grown.__wrapped__(Layout.A32)
    assert 25 < load_forest(model).nodes < nodes


def test_trees_are_the_same_without_vector_instructions():
    data, offsets, _ = zip(*blocks_for(Layout.A32), strict=True)
    corpus, own = Corpus(Layout.A32, data, offsets, 8192, 0.1), Settings.from_options({})
    positions = range(corpus.tree_count)
    parts = [[corpus.collect(range(len(data)), positions)] for _ in range(2)]
    for position in positions:
        arguments = (position, own.asked(0), own.boostable, own.nodes, own.price, own.caution, own.toll)
        assert grow(parts[0], *arguments) == grow(parts[1], *arguments, portable=True)


def test_the_model_does_not_depend_on_how_its_rows_are_collected(monkeypatch):
    monkeypatch.setattr(training, "_BYTES_A_PASS", 15000)
    monkeypatch.setattr(training, "_PART_BLOCKS", 3)
    model = grown.__wrapped__(Layout.X86_64)
    monkeypatch.undo()
    assert model == grown(Layout.X86_64)
