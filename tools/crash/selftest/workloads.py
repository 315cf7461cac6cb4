"""The built-in workloads. Each is named by its kind and a number, and repeats exactly from a seed."""

import random
import stat
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache

from flashsim import Chip, Faults, Geometry
from fsd.files.filesystem import Options
from fsd.settings import Settings

from ..volumes import empty_volume
from .driver import Driver
from .flashing import exported, flash, released_volume
from .oracle import EMPTY, MODES, Op, Tree

Script = Callable[[Callable[[], Tree]], Iterator[Op]]
"""Yields operations, and may ask between two of them what the tree holds by now."""

FSYNC, UNMOUNT, MOUNT = Op("fsync"), Op("unmount"), Op("mount")
_M, _K = 1 << 20, 1 << 10


@dataclass(frozen=True)
class Workload:
    chip: Chip
    script: Script
    settings: Settings = field(default_factory=Settings)
    faults: Faults = field(default_factory=Faults)
    first_call: int = 0  # cuts before it are another workload's
    may_fill: bool = False
    start: Tree = EMPTY  # what the chip holds


# Every short sequence

_NOISE = random.Random(0).randbytes(6000)
_PRELUDE = (
    Op("create", "a"),
    Op("write", "a", data=b"first " * 1000),
    Op("open", "a"),  # so that it becomes an orphan with its last name
    Op("mkdir", "d"),
    Op("create", "d/c"),
    Op("write", "d/c", data=b"tiny"),
    FSYNC,
)
_ALPHABET = (
    Op("create", "b", number=1002),
    Op("mkdir", "b", number=3004),
    Op("symlink", "b", data=b"a"),
    Op("link", "a", "b"),
    Op("unlink", "a"),
    Op("unlink", "b"),
    Op("unlink", "d/c"),
    Op("rmdir", "b"),
    Op("rmdir", "d"),
    Op("rename", "a", "b"),
    Op("rename", "b", "a"),
    Op("rename", "a", "d/c"),
    Op("rename", "d", "b"),
    Op("exchange", "a", "d/c"),
    Op("write", "a", number=3000, data=_NOISE[:2500]),
    Op("write", "b", data=_NOISE[:100]),
    Op("write", "d/c", number=9000, data=b"past a hole"),
    Op("truncate", "a"),
    Op("truncate", "a", number=4500),
    Op("setxattr", "a", "user.x", data=b"value"),
)


@cache
def short_sequences() -> list[tuple[Op, ...]]:
    """Every possible run of up to three operations: with an fsync after each, and with one at the end."""

    def last(tree: Tree, op: Op) -> Tree:
        return [tree, *tree.after(op)][-1]

    start = EMPTY
    for op in _PRELUDE:
        start = last(start, op)
    runs: list[tuple[tuple[Op, ...], Tree]] = [((), start)]
    for ops, tree in runs:
        if len(ops) < 3:
            runs += [((*ops, op), last(tree, op)) for op in _ALPHABET if tree.allows(op)]
    synced = [tuple(step for op in ops for step in (op, FSYNC)) for ops, _ in runs]
    return synced + [(*ops, FSYNC) for ops, _ in runs if len(ops) > 1]


@cache
def _short_volume() -> Chip:
    return empty_volume(Geometry(2 * _M, 2048, 32 * _K), fanout=4)


def _short(number: int, rng: random.Random) -> Workload:
    sequence = short_sequences()[number]
    ops = [*_PRELUDE, *sequence]
    # Up to the fsync before its last, a sequence is a shorter one over again.
    shared = max((call for call, op in enumerate(ops[:-1], 1) if op == FSYNC), default=-1)
    ops += [UNMOUNT] * (len(sequence) - sequence.count(FSYNC) < 3)
    return Workload(_short_volume(), lambda _: iter(ops), first_call=shared + 1)


# Long random sequences

_NAMES = ("a", "b", "c", "d", "e", "long" * 40)
_SIZES = (1, 100, 129, 700, 3000, 4096, 5000, 8192, 13000)
_OFFSETS = (0, 0, 0, 50, 4000, 4096, 8192, 20000)
_WEIGHTS = {
    "create": 12, "mkdir": 4, "symlink": 2, "link": 4, "unlink": 7, "rmdir": 5, "rename": 9, "exchange": 3,
    "write": 40, "truncate": 8, "chmod": 2, "chown": 2, "utime": 2,
    "setxattr": 4, "removexattr": 4, "open": 4, "close": 1,
    "fsync": 12, "statfs": 8, "idle": 2,
}  # fmt: skip
_MOST_NAMES = 24


def _data(rng: random.Random) -> bytes:
    size, shape = rng.choice(_SIZES), rng.randrange(8)
    return (
        bytes(size) if not shape else (rng.randbytes(9) * size)[:size] if shape < 3 else rng.randbytes(size)
    )


def random_op(tree: Tree, rng: random.Random, kinds: dict[str, int] = _WEIGHTS) -> Op:
    known = list(tree.names)
    folders = ["", *(f"{path}/" for path in known if stat.S_ISDIR(tree.kind(path)))]

    def path() -> str:
        return rng.choice(known) if known and rng.random() < 0.6 else rng.choice(folders) + rng.choice(_NAMES)

    while True:
        (kind,) = rng.choices(list(kinds), list(kinds.values()))
        if kind in ("close", "fsync", "statfs", "idle"):
            return Op(kind)
        other = path() if kind in ("link", "rename", "exchange") else ""
        op = Op(kind, path(), rng.choice(["user.x", "user.y"]) if kind.endswith("xattr") else other)
        crowds = kind in ("create", "mkdir", "symlink", "link") and len(known) >= _MOST_NAMES
        if crowds or not tree.allows(op):
            continue
        if kind == "write":
            return op._replace(number=rng.choice([*_OFFSETS, tree.file(op.path).size]), data=_data(rng))
        if kind == "setxattr":
            return op._replace(data=rng.randbytes(rng.choice([1, 40, 2500])))
        if kind in (*MODES, "chown", "utime"):
            target = b"target%d" % rng.randrange(1000) * (kind == "symlink")
            return op._replace(number=rng.choice([0, 1001, rng.getrandbits(30)]), data=target)
        return op._replace(number=0o700 | rng.randrange(64) if kind == "chmod" else rng.choice(_OFFSETS))


def _settings(rng: random.Random, geometry: Geometry) -> Settings:
    """Small limits, so that commits come often."""
    replay_pages = geometry.pages_per_block + rng.choice([34, 64, 124])
    return Settings(tnc_cache=rng.choice([16, 16384, 16384]), replay_pages=replay_pages)


_ROOMY = (Geometry(4 * _M, 512, 16 * _K), Geometry(4 * _M, 2048, 32 * _K), Geometry(16 * _M, 4096, 128 * _K))


def _random(number: int, rng: random.Random) -> Workload:
    def script(tree: Callable[[], Tree]) -> Iterator[Op]:
        for _ in range(400):
            yield from (UNMOUNT, MOUNT) if rng.random() < 0.01 else (random_op(tree(), rng),)
        yield UNMOUNT

    geometry = _ROOMY[number % len(_ROOMY)]
    chip = empty_volume(geometry, rng.choice([4, 8, 64]), rng.sample(range(6), rng.randrange(3)))
    faults = Faults(program_failure=0.003, erase_failure=0.02) if number % 4 == 3 else Faults()
    return Workload(chip, script, _settings(rng, geometry), faults)


# A nearly full chip

# The root pointer has three levels, two and one on these. Bad blocks make the chips smaller still.
_TIGHT = (
    (Geometry(2 * _M, 512, 16 * _K), 90),
    (Geometry(2 * _M, 2048, 32 * _K), 39),
    (Geometry(2 * _M, 2048, 128 * _K), 2),
    (Geometry(2 * _M, 1024, 16 * _K), 90),
)
_FILE_SIZE = 24 * _K
_CHURN = {**_WEIGHTS, "write": 15, "setxattr": 1, "close": 5, "fsync": 30}


def _full(number: int, rng: random.Random) -> Workload:
    def script(tree: Callable[[], Tree]) -> Iterator[Op]:
        files: list[str] = []
        while True:
            path = f"f{len(files)}"
            yield Op("create", path)
            if tree().kind(path):
                yield Op("write", path, data=rng.randbytes(_FILE_SIZE))
            if not tree().kind(path) or tree().file(path).size < _FILE_SIZE:
                break
            files.append(path)
        yield Op("unlink", files.pop())
        hot = files[len(files) // 3 :]  # the others stay as they are, for wear levelling to move
        for _ in range(900):
            op = random_op(tree(), rng, _CHURN)
            if {op.path, op.other} & {*files} or rng.random() < 0.4:
                op = Op("write", rng.choice(hot), "", rng.randrange(0, _FILE_SIZE, 4096), rng.randbytes(4096))
            if rng.random() < 0.003:
                yield from (UNMOUNT, MOUNT)
            yield op
            if op.kind == "write" and op.path not in files and tree().file(op.path).blocks[1:]:
                yield Op("truncate", op.path, number=100)  # or all else would be refused from here on
        yield UNMOUNT

    geometry, bad = _TIGHT[number % len(_TIGHT)]
    chip = empty_volume(geometry, rng.choice([8, 64]), rng.sample(range(geometry.blocks), bad))
    return Workload(chip, script, _settings(rng, geometry), may_fill=True)


# A commit with every change, and many mounts


def _commits(number: int, rng: random.Random) -> Workload:
    """Commits end all over their erase blocks, and the root pointer turns, moves and loses blocks."""

    def script(tree: Callable[[], Tree]) -> Iterator[Op]:
        yield Op("create", "a")
        for turn in range(120):
            yield Op("utime", "a", number=turn) if rng.random() < 0.8 else Op("write", "a", data=_data(rng))
            yield from (UNMOUNT, MOUNT) if rng.random() < 0.6 else ()
            # As on a full volume: commits that only free blocks leave one with just the table in it.
            yield from [Op("commit")] * rng.choice([0, 0, 12])

    geometry = Geometry(rng.choice([2, 3, 4]) * _M, rng.choice([512, 1024]), 16 * _K)
    # With few good blocks, one that is freed too early is soon used again.
    bad = rng.randrange(3) if number % 2 else geometry.blocks - 20
    chip = empty_volume(geometry, 64, rng.sample(range(max(10, bad + 20)), bad))
    faults = Faults(program_failure=0.003, erase_failure=0.02) if number % 2 else Faults()
    return Workload(chip, script, Settings(wandering=True), faults, may_fill=True)


def _boots(number: int, rng: random.Random) -> Workload:
    """Short mounts drive the root pointer from its blocks. Long ones then fill those blocks with data."""

    def script(tree: Callable[[], Tree]) -> Iterator[Op]:
        yield from (Op("create", name) for name in "abc")
        for _ in range(3):
            yield Op("create", "ballast")
            if good < geometry.blocks:  # without room for a lower ring, the top ring wears
                yield Op("write", "ballast", data=rng.randbytes((good - 19) * geometry.erase_size))
            for turn in range(rng.randrange(10, 60)):
                yield from (Op("utime", "a", number=turn), UNMOUNT, MOUNT)
            yield Op("unlink", "ballast")
            for turn in range(rng.randrange(4)):
                yield from (Op("utime", "a", number=turn), UNMOUNT, MOUNT)
            for _ in range(rng.randrange(40, 160)):
                yield Op("write", rng.choice("abc"), "", rng.randrange(0, 16384, 4096), rng.randbytes(8192))
                yield from rng.choice([(), (FSYNC,), (FSYNC,), (Op("idle"),)])
                yield from (UNMOUNT, MOUNT) if rng.random() < 0.04 else ()
        yield UNMOUNT

    geometry = Geometry(2 * _M, *rng.choice([(1024, 16 * _K), (2048, 32 * _K)]))
    good = geometry.blocks if number % 2 else rng.choice([36, 48])  # failing blocks need spares
    chip = empty_volume(geometry, 64, rng.sample(range(geometry.blocks), geometry.blocks - good))
    faults = Faults(program_failure=0.001, erase_failure=0.02) if number % 2 else Faults()
    settings = Settings(replay_pages=geometry.pages_per_block + rng.choice([10, 30]))
    return Workload(chip, script, settings, faults, may_fill=True)


# The first mounts of a flashed file, and of a volume of format 1


def shown(chip: Chip) -> Tree:
    return Tree.of(Driver(chip.snapshot(), Options(writable=False)).view())


def _first_mounts(rng: random.Random, count: int) -> Script:
    def script(tree: Callable[[], Tree]) -> Iterator[Op]:
        for _ in range(count):
            yield random_op(tree(), rng, _CHURN)
        yield from (UNMOUNT, MOUNT)
        yield from (random_op(tree(), rng, {"create": 1, "unlink": 1}), FSYNC)

    return script


def lived_in(chip: Chip, tree: Tree, rng: random.Random, count: int) -> Tree:
    driver = Driver(chip, Options())
    for time in range(count):
        op = driver.perform(random_op(tree, rng)._replace(time=time))
        tree = [tree, *tree.after(op)][-1]
    driver.perform(UNMOUNT if rng.random() < 0.7 else FSYNC)
    return tree


def for_flashing(number: int, rng: random.Random) -> tuple[bytes, Tree, Chip]:
    """A file, what it holds, and a partition for it: new, or with an older volume that may come from it."""
    if number % 5 == 4:
        source = released_volume(rng.randrange(4))
        tree = shown(source)
    else:
        source = empty_volume(rng.choice(_ROOMY[:2]), rng.choice([4, 64]))
        tree = lived_in(source, EMPTY, rng, 80)
    file, made = exported(source), source.geometry
    chip = Chip.in_memory(
        made._replace(size=max(2 * _M, 32 * made.erase_size) + rng.randrange(9) * made.erase_size)
    )
    for block in rng.sample(range(12), rng.randrange(5)):
        chip.mark_bad(block)
    if number % 3:
        lived_in(chip := flash(chip, file, rng), tree, rng, 30)
        for block in rng.sample(range(12), number % 3 - 1):
            chip.mark_bad(block)
    return file, tree, chip


def _flashed(number: int, rng: random.Random) -> Workload:
    file, tree, chip = for_flashing(number, rng)
    faults = Faults(program_failure=0.01, erase_failure=0.02) if number % 4 == 3 else Faults()
    return Workload(flash(chip, file, rng), _first_mounts(rng, 6), faults=faults, start=tree)


def _old(number: int, rng: random.Random) -> Workload:
    chip = released_volume(number)
    return Workload(chip, _first_mounts(rng, 12), may_fill=True, start=shown(chip))


KINDS = {
    "short": _short,
    "random": _random,
    "full": _full,
    "commits": _commits,
    "boots": _boots,
    "flashed": _flashed,
    "old": _old,
}


def writing_on(rng: random.Random) -> Script:
    """What follows a recovery: mostly a little, and now and then enough to need garbage collected."""

    def script(tree: Callable[[], Tree]) -> Iterator[Op]:
        for _ in range(40 if rng.random() < 0.03 else 1):
            yield random_op(tree(), rng)
        name = f"new{rng.getrandbits(32)}"
        yield Op("create", name)
        if tree().kind(name):
            yield Op("write", name, data=rng.randbytes(rng.choice([100, 1500])))
        yield FSYNC
        if rng.random() < 0.25:
            yield UNMOUNT

    return script
