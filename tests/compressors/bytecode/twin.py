"""The kernel's parser in plain Python, after docs/formats/bytecode.md: from tokens back to bytes."""

import io
import struct
from collections import defaultdict
from itertools import takewhile
from types import SimpleNamespace

from compressors.support.packing import unpack

SIZES = {1: 2, 3: 4, 4: 4, 5: 8, 6: 8, 15: 3, **dict.fromkeys((7, 8, 16, 19, 20), 2)}
SIZES |= dict.fromkeys((9, 10, 11, 12, 17, 18), 4)
OPERANDS = {17: "2", 18: "i", 132: "11", 185: "I11", 186: "I11", 197: "I1", 200: "4", 201: "4"}
OPERANDS |= dict.fromkeys((16, *range(21, 26), *range(54, 59), 169, 188), "1")
OPERANDS |= dict.fromkeys((19, 20, *range(178, 185), 187, 189, 192, 193), "I")
OPERANDS |= dict.fromkeys((*range(153, 169), 198, 199), "b")
CLOSERS = {*range(54, 89), 132, *range(153, 178), 179, 181, 191, 194, 195, 198, 199}
OPENERS = {*range(46), 132, 167, 177, 178, 184, 187}
WANTS = {"o": lambda tag: tag != 1, "t": lambda tag: tag == 1, "c": lambda tag: tag == 7, "a": bool}
ROWS = {3: "a*", 4: "a", 8: "c", 9: "cctn", 10: "tn", 11: "tn"}


class Fields:
    def __init__(self, tokens, length):
        self.tokens, self.length, self.out, self.macro = iter(tokens), length, bytearray(), {}
        self.pool = defaultdict(lambda: SimpleNamespace(tag=0, used=False, links=[0, 0], last=0))
        self.cursors = {True: 0, False: 0}

    def token(self):
        return next(self.tokens)

    def more(self):
        return len(self.out) < self.length

    def times(self, count):
        return takewhile(lambda _: self.more(), range(count))

    def tail(self, width):
        return int.from_bytes([self.token() for _ in range(width)], "big")

    def number(self):
        first = self.token()
        if first >= 254:
            return self.tail(2 if first == 254 else 4)
        return first if first < 240 else 240 + (first - 240) * 256 + self.token()

    def distance(self, base):
        folded = self.number()
        return base + (~(folded >> 1) if folded & 1 else folded >> 1)

    def put(self, width, value, at=None):
        at, value = len(self.out) if at is None else at, value % 256**width
        self.out[at : at + width] = value.to_bytes(width, "big")
        return value

    def field(self, width, read):
        supplied = [self.macro.get(len(self.out) + i) for i in range(width)]
        return self.put(width, read() if None in supplied else int.from_bytes(supplied, "big"))

    def plain(self, width):
        return self.field(width, self.token if width == 1 else self.number)

    def near(self, width, base):
        return self.put(width, self.distance(base))

    def raw(self, count):
        for _ in self.times(count):
            self.plain(1)

    def entry(self, index):
        return self.pool[index % 8192]

    def index_value(self, want, guess):
        first, index = self.token(), self.cursors[want == "o"]
        if first == 0 or first >= 64:
            return first - 64 if first else guess
        if first >= 32:
            return self.tail(2) if first == 63 else (first - 32) * 256 + self.token()
        for _ in range(first):
            entries = ((i, self.entry(i)) for i in range(index + 1, index + 1024))
            free = (i for i, entry in entries if not entry.used and (not entry.tag or WANTS[want](entry.tag)))
            index = next(free, index + 1024)
        return index

    def index(self, want, guess=0, width=2):
        index = self.field(width, lambda: self.index_value(want, guess))
        if not self.entry(index).used:
            self.cursors[want == "o"] = max(self.cursors[want == "o"], index)
        self.entry(index).used = True
        return index

    def name_and_descriptor(self):
        links = self.entry(self.index("t")).links
        links[0] = self.index("t", links[0])

    def constants(self, index):
        bootstrap = 0
        while self.more() and (tag := self.token()):
            entry = self.entry(index)
            entry.tag = self.put(1, 1 if tag == 2 else tag)
            if tag == 1:
                text = bytes(iter(self.token, 0))
                self.out += len(text).to_bytes(2, "big") + text
                entry.last = text[-1] if text else 0
            elif tag < 7:
                self.raw(self.plain(2)) if tag == 2 else [self.plain(1) for _ in range(SIZES[tag])]
                entry.last = self.out[-1] if tag == 2 else 0
            else:
                if tag == 15:
                    self.plain(1)
                if tag in (17, 18):
                    bootstrap = self.near(2, bootstrap)
                for which in range(tag in (17, 18), SIZES[tag] // 2):
                    name = self.entry(entry.links[0]).links if (tag, which) == (12, 1) else [0]
                    self.cursors[False] = max(self.cursors[False], index)
                    entry.links[which] = name[0] = link = self.put(2, self.index_value("a", name[0]))
                    self.entry(link).used |= link > index
                    self.cursors[False] = max(self.cursors[False], link)
            if tag in (5, 6):
                index += 1
                self.entry(index).used = True
            index += 1
        self.cursors[False] = 0
        return index


class Parser(Fields):
    def __init__(self, tokens, length, patterns):
        super().__init__(tokens, length)
        self.patterns, self.names, self.line = patterns, defaultdict(int), 0
        self.known, self.size, self.starts, self.targets = False, 0, {}, set()

    def switch(self, op, pc, start):
        for _ in range(self.token() & 3):
            self.plain(1)
        other, count, key = self.plain(4), self.near(4, 0), 0
        count = (self.near(4, count) - count + 1) % 2**32 if op == 170 else count
        offset = len(self.out) - start - pc + count * (4 if op == 170 else 8)
        self.targets.add((pc + other) % 2**32)
        for _ in self.times(count):
            key = self.near(4, key) if op == 171 else 0
            if self.token():
                self.put(4, other)
            else:
                offset = self.near(4, offset)
                self.targets.add((pc + offset) % 2**32)

    def branch_offset(self, again):
        offset = self.distance(0) % 65536
        return 0 if offset == again else offset or again

    def opcode(self):
        if self.macro.get(len(self.out)) is None:
            first = self.token()
            if not 0 <= first - 203 < len(self.patterns):
                return None if first == 202 else self.put(1, self.token() if first == 255 else first)
            self.macro = dict(enumerate(self.patterns[first - 203], len(self.out)))
        return self.plain(1)

    def instructions(self, whole):
        start, target, closed, called = len(self.out), 0, True, False
        self.known, self.starts, self.targets = whole, {}, set()
        while self.more() and (op := self.opcode()) is not None:
            pc, descriptor = len(self.out) - 1 - start, None
            self.starts[pc] = closed or (called and op in OPENERS)
            if op in (170, 171):
                self.switch(op, pc, start)
            for letter in OPERANDS.get(op, "") if op != 196 else "22" if self.plain(1) == 132 else "2":
                if letter == "b":
                    offset = self.field(2, lambda again=(target - pc) % 65536: self.branch_offset(again))
                    self.targets.add(target := pc + offset - (offset >> 15 << 16))
                elif letter in "iI":
                    member = self.entry(self.index("o", width=1 + (letter == "I")))
                    descriptor = self.entry(self.entry(member.links[1]).links[1])
                else:
                    self.plain(int(letter))
            call = 182 <= op <= 186
            closed = op in CLOSERS or op == 255 or (call and descriptor.last == ord("V"))
            called = call and not descriptor.tag
        self.macro, self.size = {}, len(self.out) - start if whole else 0

    def place(self, since, extent=False):
        first = self.token() if self.known else 254 if extent and self.token() else 255
        if first >= 254:
            pc = self.size if first == 254 else self.distance(since)
        else:
            later = [at for at, statement in self.starts.items() if at > since and statement == (first < 96)]
            pc = [since, *later][first if first < 96 else first - 95]
        self.put(2, pc - since * extent)
        return pc % 65536

    def handlers(self):
        for _ in self.times(self.more() and self.plain(2)):
            self.targets.add(self.place(self.place(self.place(0))))
            self.index("c")
        return self.more() and self.plain(2)

    def code(self):
        start = len(self.out) + 8
        self.out += bytes(8)
        self.instructions(True)
        self.put(4, self.distance(len(self.out) - start), start - 4)
        self.put(2, self.number(), start - 8)
        self.put(2, self.number(), start - 6)
        for _ in self.times(self.handlers()):
            self.attribute()

    def types(self, count):
        for _ in self.times(count):
            tag = self.plain(1)
            if tag in (7, 8):
                self.index("c") if tag == 7 else self.plain(2)

    def frames(self):
        targets, pc = sorted(at for at in self.targets if self.known and 0 <= at < 4096), 0
        for _ in self.times(self.near(2, sum(at < self.size for at in targets))):
            gap, frame = next((at - pc for at in targets if at >= pc), 0), self.token()
            frame = self.put(1, frame ^ gap if frame < 128 and gap < 64 else frame)
            pc = (pc + 1 + (frame & 63 if frame < 128 else self.near(2, gap))) % 65536
            self.types(1 if 64 <= frame < 128 or frame == 247 else frame - 251 if frame < 255 else 0)
            for _ in self.times(2 * (frame == 255)):
                self.types(self.plain(2))

    def lines(self):
        pc = 0
        for _ in self.times(self.near(2, self.known and sum(self.starts.values()))):
            pc = self.place(pc)
            self.line = self.near(2, self.line)

    def variables(self):
        since = 0
        for _ in self.times(self.plain(2)):
            pc = self.place(since)
            end = self.place(pc, extent=True)
            self.size = self.size if self.known else max(self.size, end)
            since = pc if end == self.size else 0
            self.name_and_descriptor()
            self.plain(2)

    def rows(self, layout):
        for _ in self.times(1 if layout == 4 else self.plain(1 if layout == 11 else 2)):
            for cell in ROWS[layout]:
                count = self.plain(2) if cell in "n*" else 1
                for _ in self.times(count * (cell != "n")):
                    self.index(cell if cell in "tc" else "a")

    def attribute(self):
        layout = self.token()
        self.names[layout] = self.index("t", self.names[layout])
        if layout == 0:
            return self.raw(self.plain(4))
        self.out += bytes(4)
        start = len(self.out)
        bodies = {1: self.code, 2: self.frames, 5: self.lines, 6: self.variables, 7: self.variables}
        self.rows(layout) if layout in ROWS else bodies[layout]()
        self.put(4, self.distance(len(self.out) - start), start - 4)

    def header(self):
        self.put(4, 0xCAFEBABE), self.plain(4), self.put(2, 0)
        self.put(2, self.distance(self.constants(1)), 8)

    def class_names(self):
        self.plain(2)
        for _ in self.times(1):
            self.index("c")
        for _ in self.times(1):
            self.index("c")
            for _ in self.times(self.plain(2)):
                self.index("c")
        self.cursors[False] = 0


def expand(tokens, length, patterns):
    p = Parser(tokens, length, patterns)
    items = [
        lambda: p.raw(p.number() or 4096),
        p.header,
        lambda: p.constants(p.number()),
        p.class_names,
        lambda: p.plain(2),
        lambda: (p.plain(2), p.name_and_descriptor(), p.plain(2)),
        p.attribute,
        p.attribute,
        lambda: p.instructions(False),
        p.handlers,
        lambda: p.raw(p.number()),
    ]
    while p.more():
        items[p.token()]()
    assert not list(p.tokens), "tokens are left over"
    return bytes(p.out[:length])


def read_patterns(model):
    content = io.BytesIO(unpack(model, 1 << 21))
    patterns = []
    for _ in range(content.read(4)[1]):
        length, wildcards = struct.unpack("<BH", content.read(3))
        patterns.append(tuple(None if wildcards >> i & 1 else content.read(1)[0] for i in range(length)))
    return patterns
