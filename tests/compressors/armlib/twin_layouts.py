"""From tokens back to bytes in plain Python: a class for each layout, after docs/formats/armlib.md."""

M32 = 0xFFFFFFFF


def bits(word, high, low):
    return word >> low & (2 << high - low) - 1


def put(word, high, low, field):
    mask = (2 << high - low) - 1 << low
    return word & ~mask | field << low & mask


def signed(field, width):
    return (field + (1 << width - 1)) % (1 << width) - (1 << width - 1)


def from_nibbles(tokens, order):
    return sum(bits(tokens, 31 - 4 * i, 28 - 4 * i) << 4 * int(nibble) for i, nibble in enumerate(order))


def from_fields(tokens, *fields):
    """Each field is the instruction's bits high..low, and where they start in the tokens."""
    return sum(bits(tokens, to + high - low, to) << low for high, low, to in fields)


class Paper:
    ORDER = "little"

    def __init__(self, offset):
        self.offset, self.data = offset, bytearray()
        self.kind, self.hint, self.notes = 0, 0, [0, 0, 0]
        self.topic, self.echo, self.aside = 0, 0, False

    @property
    def at(self):
        return len(self.data)

    def expect(self):
        """Sets kind, hint, notes and topics."""

    def length(self, tokens):
        return 8

    def write(self, tokens):
        self.data += (self.word(tokens) & M32).to_bytes(4, self.ORDER)

    def word(self, tokens):
        return from_nibbles(tokens, "56124307")


class Code(Paper):
    def __init__(self, offset):
        super().__init__(offset)
        self.targets, self.labels = [2**30 + i for i in range(16)], set()
        self.pool, self.literals, self.loaded, self.use = 0, {1: 0, 2: 0}, [0] * 16, {}

    def call_here(self):
        return (self.offset + self.at & M32) // 4 & 0xFFFFFF

    def expect(self):
        self.kind = min(self.use.get(self.at, 0), 2)
        self.hint = self.literals[self.kind] if self.kind else self.call_here()
        to_pool = ((self.pool - self.at) // 8).bit_length() + 1 if self.pool > self.at else 0
        self.notes[0] = 8 * (self.at in self.labels) + min(to_pool, 7)

    def word(self, tokens):
        if not self.kind:
            return self.instruction(tokens)
        self.literals[self.kind] = tokens
        return tokens - (self.offset + self.use[self.at] if self.kind == 2 else 0)

    def target(self, target):
        self.targets = [target, *(other for other in self.targets if other != target)][:16]
        self.labels.add(target)

    def branch(self, field, width, pc, step):
        shift = (width - 1) // 4 * 4 - 4
        codes = {1 << width - 1 | i << shift: target for i, target in enumerate(self.targets)}
        if field in codes:
            distance = (codes[field] - pc) // step % (1 << width)
            if signed(pc + signed(distance, width) * step, 32) == codes[field] and distance not in codes:
                field = distance
        else:
            target = signed(pc + signed(field, width) * step, 32)
            field = next((code for code in codes if codes[code] == target), field)
        self.target(signed(pc + signed(field, width) * step, 32))
        return field

    def load(self, field, width, pc, step, register):
        field = (field + max(self.pool - pc, 0) // step) % (1 << width)
        target = pc + field * step
        self.loaded[register] = 0
        if target % 4 == 0:
            self.pool = max(self.pool, target + 4)
            if target < 4096:
                self.loaded[register] = target
                self.use.setdefault(target, 1)
        return field

    def add_pc(self, register, pc):
        if self.loaded[register]:
            self.use[self.loaded[register]] = pc
        self.loaded[register] = 0

    def written(self, register):
        if register != self.notes[1]:
            self.notes[1:] = register, self.notes[1]


class A32(Code):
    def instruction(self, tokens):
        word, pc = from_nibbles(tokens, "67543210"), self.at + 8
        group = bits(word, 27, 24)
        if group == 11 or word >> 25 == 0x7D:
            return put(word, 23, 0, word - (self.offset + pc) // 4)
        if group == 10:
            return put(word, 23, 0, self.branch(bits(word, 23, 0), 24, pc, 4))
        if bits(word, 24, 23) != 2 if group < 4 else group < 8 and bits(word, 20, 20):
            self.written(bits(word, 15, 12))
        if bits(word, 27, 16) == 0x59F:
            return put(word, 11, 0, self.load(word & 0xFFF, 12, pc, 1, bits(word, 15, 12)))
        if word & 0x0FFF0FF0 in (0x008F0000, 0x079F0000):
            self.add_pc(word & 15, pc)
        return word


class Thumb(Code):
    def call_here(self):
        here = (self.offset + self.at) // 2
        return bits(here, 20, 19) << 24 | bits(here, 18, 11) << 12 | bits(here, 10, 0)

    def length(self, tokens):
        return 8 if self.kind or tokens >> 24 >= 0xE8 else 5

    def write(self, tokens):
        if self.length(tokens) == 5:
            self.data += self.narrow(tokens >> 12).to_bytes(2, "little")
        else:
            super().write(tokens)

    @staticmethod
    def narrow_fields(top):
        if top >> 2 == 0x11:
            return (15, 8, 12), (6, 3, 4), (7, 7, 3), (2, 0, 0)
        if top >> 5 == 1 or top >> 3 == 9 or top >> 4 in (9, 10, 12):
            return (15, 11, 15), (7, 0, 4), (10, 8, 0)
        if top < 0x90:
            return (15, 9, 13), (8, 6, 8), (5, 3, 4), (2, 0, 0)
        return ((15, 8, 12), (7, 3, 4), (2, 0, 0)) if top & 0xF5 == 0xB1 else ((15, 8, 12), (7, 0, 0))

    def narrow(self, tokens):
        top, pc = tokens >> 12, self.at + 4
        if top >= 0xD0:
            width = 8 if top < 0xE0 else 11
            return put(tokens >> 4, width - 1, 0, self.branch(bits(tokens, width + 3, 0), width + 4, pc, 2))
        fields = self.narrow_fields(top)
        half = from_fields(tokens, *fields)
        if top >> 3 == 9:
            half = put(half, 7, 0, self.load(half & 255, 8, pc & ~3, 4, bits(half, 10, 8)))
        elif half & 0xFF78 == 0x4478:
            self.add_pc(bits(half, 7, 7) << 3 | half & 7, pc)
        elif top & 0xF5 == 0xB1:
            self.target(pc + (bits(half, 9, 9) << 6 | bits(half, 7, 3) << 1))
        if 0x003AABDF >> (top >> 3) & 1:
            self.written(sum(bits(half, high, low) << to for high, low, to in fields) & 15)
        return half

    def wide_branch(self, word):
        pc, conditional = self.at + 4, not word & 0x5000
        if conditional and bits(word, 25, 23) == 7:
            return word
        fields = [(26, 26, 23), (13, 13, 22), (11, 11, 21), (25, 16, 11), (10, 0, 0)]
        if conditional:
            fields = [(26, 26, 19), (11, 11, 18), (13, 13, 17), (21, 16, 11), (10, 0, 0)]
        field = sum(bits(word, high, low) << to for high, low, to in fields)
        if word & 0x4000:
            field -= (self.offset + (pc if word & 0x1000 else pc & ~3)) // 2
        else:
            field = self.branch(field, 20 if conditional else 24, pc, 2)
        word = word & ~from_fields(-1, *fields) | from_fields(field, *fields)
        return word if conditional or bits(word, 26, 26) else word ^ 0x2800

    def instruction(self, tokens):
        mixed = tokens >> 27 == 0x1E
        word = from_nibbles(tokens, "76354210") if mixed else tokens
        if mixed and word & 0x8000:
            word = self.wide_branch(word)
        else:
            if word >> 16 == 0xF8DF:
                word = put(word, 11, 0, self.load(word & 0xFFF, 12, self.at + 4 & ~3, 1, bits(word, 15, 12)))
            if word & 0xFE100000 == 0xF8100000:
                self.written(bits(word, 15, 12))
            elif mixed or word >> 25 in (0x75, 0x7D):
                self.written(bits(word, 11, 8))
        return word >> 16 | word << 16


class A64(Code):
    @staticmethod
    def fields(top):
        if top & 0x7C == 0x14:
            return [(23, 0, 0)]
        if top & 0x1F == 0x10 or top & 0x1C == 0x14 or top & 0x3F == 0x12:
            return [(4, 4, 23), (23, 5, 4), (3, 0, 0)]
        common = [(23, 22, 22), (9, 9, 21), (4, 4, 20), (8, 5, 16), (3, 0, 0)]
        if top & 0x3A == 0x28:
            return [*common, (14, 14, 15), (21, 15, 8), (13, 10, 4)]
        if top & 0x1F in (0x11, 0x13) or top & 0x3B == 0x39:
            return [*common, (21, 10, 4)]
        return [*common, (21, 20, 14), (15, 14, 12), (13, 10, 8), (19, 16, 4)]

    def instruction(self, tokens):
        top, pc = tokens >> 24, self.at
        word = top << 24 | from_fields(tokens, *self.fields(top))
        if top >> 2 == 0x25:
            return put(word, 25, 0, word - (self.offset + pc) // 4)
        for hit, high, low in (
            (top >> 2 == 5, 25, 0),
            (top == 0x54 or top & 0x7E == 0x34, 23, 5),
            (top & 0x7E == 0x36, 18, 5),
        ):
            if hit:
                return put(word, high, low, self.branch(bits(word, high, low), high - low + 1, pc, 4))
        if word & 31 != 31 if top & 0x0A != 0x08 else bits(word, 22, 22):
            self.written(word & 15)
        if top & 0x9F != 0x90:
            return word
        page = (bits(word, 30, 29) << 19 | bits(word, 23, 5)) - (self.offset + pc >> 12)
        return put(put(word, 23, 5, page >> 2), 30, 29, page)


def gap(a, b):
    return min(a - b & M32, b - a & M32).bit_length()


class Words(Paper):
    RECORDS = (1, 2, 3, 4, 6, 8)

    def __init__(self, offset):
        super().__init__(offset)
        self.misfit = [0] * 6

    def before(self, words):
        return int.from_bytes(self.data[-4 * words :][:4], self.ORDER) if self.at >= 4 * words else 0

    def expect(self):
        best = 0
        for i, record in enumerate(self.RECORDS):
            self.misfit[i] += 16 * gap(self.before(1), self.before(1 + record)) - self.misfit[i] // 16
            if self.misfit[i] + self.misfit[i] // 8 < self.misfit[best]:
                best = i
        a, b, c = (self.before(n * self.RECORDS[best]) for n in (1, 2, 3))
        self.kind = int(a != b != c and max(gap(a, b), gap(b, c)) + 4 < gap(a, 0))
        self.base, self.hint = (a, a - b & M32) if self.kind else (0, a)
        self.notes = [2 * best + (a == b), (gap(self.hint, 0) + 2) // 3, self.at // 4 % self.RECORDS[best]]
        self.topic = 4 * self.notes[2]

    def word(self, tokens):
        return tokens + self.base


class BigWords(Words):
    ORDER = "big"


class Bytes(Paper):
    def expect(self):
        last = self.data[-1] if self.at else 0
        self.hint = self.data[-16] << 24 if self.at >= 16 else 0
        printable, filled = (min(run + 1, 15) for run in self.notes[1:])
        self.notes = [self.at % 8, printable * (32 <= last <= 126), filled * (last != 0)]
        self.topic, self.echo = int.from_bytes(self.data[-2:], "big"), last

    def length(self, tokens):
        return 2

    def write(self, tokens):
        self.data.append(tokens >> 24)


def is_letter(byte):
    return byte > 127 or chr(byte).isalnum() or byte == ord("_")


class Text(Bytes):
    def __init__(self, offset):
        super().__init__(offset)
        self.brackets, self.mood, self.word = [], 0, 0

    def expect(self):
        text = b"\n\n" + self.data
        last, (_, above, line) = text[-1], text.rsplit(b"\n", 2)
        if last in b"([{":
            self.brackets = [*self.brackets, 1 + b"([{".index(last)][-16:]
        elif last in b")]}":
            self.brackets = self.brackets[:-1]
        elif last in b"\"'#":
            mark = 1 + b"\"'#".index(last)
            self.mood = 0 if self.mood == mark != 3 else self.mood or mark
        elif not line:
            self.mood = 0
        column, self.word = len(line), min(self.word + 1, 7) * is_letter(last)
        self.hint = (above + b"\n")[column] << 24 if column <= len(above) and self.at > column else 0
        self.notes = [1 + column // 16 if column < 64 else min(5 + (column - 64) // 2, 14), self.word]
        if max(line, default=0) <= 32:
            self.notes = [0, 8 + column % 4 + 4 * above.endswith((b":", b"{"))]
        self.notes.append(4 * self.mood + [0, *self.brackets][-1])
        self.topic = int.from_bytes(text[1:][-2:], "big")
        self.echo = (self.echo * 0x2F0B4C47 * (self.word > 1) + last) & M32
