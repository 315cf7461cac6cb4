"""The layouts for MIPS, RISC-V and x86, from tokens back to bytes in plain Python."""

from tests.compressors.armlib.twin_layouts import M32, Code, bits, from_fields, put


class Mipsel(Code):
    def call_here(self):
        return 0x05010000 | (self.offset + self.at) // 4 & 0xFFFF

    def instruction(self, tokens):
        opcode, pc = tokens >> 26, self.at + 4
        if opcode in (2, 3):
            return tokens
        fields = [(24, 21, 20), (19, 16, 16), (15, 0, 0)]
        if opcode in (0, 0x1C, 0x1F):
            fields = [(5, 0, 18), (15, 15, 17), (10, 6, 12), (24, 21, 8), (19, 16, 4), (14, 11, 0)]
        word = from_fields(tokens, (31, 25, 25), (20, 20, 24), *fields)
        if word >> 16 == 0x0411:
            return put(word, 15, 0, word - (self.offset + pc) // 4)
        if opcode in (1, 4, 5, 6, 7, 20, 21, 22, 23) or word >> 21 == 0x228:
            return put(word, 15, 0, self.branch(word & 0xFFFF, 16, pc, 4))
        if opcode == 0 and bits(word, 15, 11):
            self.written(bits(word, 14, 11))
        elif opcode >> 3 in (1, 4):
            self.written(bits(word, 19, 16))
        return word


class Mips(Mipsel):
    ORDER = "big"


def spelled(tokens, fields):
    """Fields fill the tokens from the top. In "15:13 0 x", x is a bit that stands for none."""
    word, top = 0, 32
    for field in fields.split():
        if field[0] == "x":
            top -= len(field)
            continue
        high, low = int(field.split(":")[0]), int(field.split(":")[-1])
        top -= high - low + 1
        word |= from_fields(tokens, (high, low, top))
    return word


class RiscV(Code):
    NARROW = {  # noqa: RUF012
        (0,): "x 10:7 12:11 5 6 xxx 4:2",
        (1, 2, 3, 4, 5, 6, 7): "x 6:5 x 9:7 x 12:10 x 4:2",
        (12,): "12:10 xx 6:5 x 4:2 x 9:7",
        (13,): "xxxx 12 8 10:9 6 7 2 11 5:3",
        (14, 15): "9:7 xxxx 12 6:5 2 11:10 4:3",
        (17, 19): "11 4:2 12 6:5 10:7",
        (21, 22, 23): "6 9:7 12:10 5:2",
        (8, 9, 10, 11, 16, 18, 20): "11 12 6:2 10:7",
    }
    upper = None

    def call_here(self):
        return 0xF6000000 | ((self.offset + self.at) // 2 & 0xFFFFF) << 4

    def length(self, tokens):
        form = tokens >> 27
        return 8 if form >= 24 else 5 if form < 8 or 12 <= form < 16 else 4

    def write(self, tokens):
        form = tokens >> 27
        if form >= 24:
            return super().write(tokens)
        if 13 <= form < 16:
            width = 15 if form == 13 else 12
            tokens = put(tokens, width + 11, 12, self.branch(bits(tokens, width + 11, 12), width, self.at, 2))
        elif form in (0, 2, 3, 8, 9, 10, 11, 12, 16, 18, 19, 20):
            self.written(tokens >> 32 - 4 * self.length(tokens) & 15)
        fields = next(fields for forms, fields in self.NARROW.items() if form in forms)
        self.upper = None
        self.data += spelled(tokens, "1:0 15:13 " + fields).to_bytes(2, "little")

    def instruction(self, tokens):
        opcode, here = bits(tokens, 29, 25), self.offset + self.at
        fields = {
            0x1B: "11 31 19:12 20 30:21 10:7",
            **dict.fromkeys((5, 13), "11 31:12 10:7"),
            0x18: "14:12 19 24 18:15 31 7 30:25 11:8 23:20",
            **dict.fromkeys((8, 9), "14:12 19 24 18:15 31:25 11:7 23:20"),
        }.get(opcode, "14:12 19 11 18:15 31:20 10:7")
        word = spelled(tokens, "1:0 6:2 " + fields)
        upper, self.upper = self.upper, bits(word, 11, 7) if opcode == 5 else None
        high = 23 if opcode in (5, 13, 0x1B) else 15
        field = bits(tokens, high, 4)
        if opcode == 0x18 or (opcode == 0x1B and not bits(word, 11, 7)):
            field = self.branch(field, high - 3, self.at, 2)
        elif opcode == 0x1B:
            field -= here // 2
        else:
            if opcode not in (8, 9):
                self.written(tokens & 15)
            if opcode == 5:
                field -= here >> 12
            elif opcode != 13 and upper == bits(word, 19, 15):
                field -= here - 4
        return spelled(put(tokens, high, 4, field), "1:0 6:2 " + fields)


def shapes(**opcodes):
    """From lists like "00-03 0F" to a shape for each opcode."""
    spans = [(shape, span.split("-")) for shape, text in opcodes.items() for span in text.split()]
    return {n: shape for shape, span in spans for n in range(int(span[0], 16), int(span[-1], 16) + 1)}


PLAIN_MAP = {n: "MMMMbz.."[n % 8] for n in range(64)} | shapes(
    M="63 84-8F D0-D3 D8-DF FE FF",
    B="6B 80 82 83 C0 C1 C6",
    Z="69 81 C7",
    T="F6",
    U="F7",
    b="6A A8 C5 CD E4-E7",
    w="C2 C4 CA",
    z="68 A9",
    r="50-5F",
    s="B0-B7",
    v="B8-BF",
    j="70-7F E0-E3 EB",
    k="E9",
    c="E8",
    a="A0-A3",
)
ESCAPED_MAP = shapes(
    M="00-03 0D 10-23 28-2F 40-6F 74-76 78 79 7C-7F 90-9F A3 A5 AB AD-B9 BB-C1 C3 C7 D0-FF",
    B="70-73 A4 AC BA C2 C4-C6",
    k="80-8F",
    r="C8-CF",
)
DISP8, DISP32, IMM8, IMM32, NEAR, FAR, ADDRESS = range(1, 8)
SIZES = {DISP8: 1, DISP32: 4, IMM8: 1, IMM32: 4, NEAR: 1, FAR: 4, ADDRESS: 4, 0: 0}


class Amd64(Code):
    IS_64 = True

    def __init__(self, offset):
        super().__init__(offset)
        self.queue, self.head, self.map, self.literals = [], 0, 0, {}

    def expect(self):
        self.kind, following = [*self.queue, 0, 0][:2]
        self.aside, opcode = self.kind != 0, bits(self.head, 27, 20)
        is_call = self.kind == ADDRESS and opcode == 0xE8
        self.hint = self.offset + self.at & M32 if is_call else self.literals.get(self.kind, 0)
        aligned = 8 * (self.at in self.labels) + 4 + (self.at % 8 == 0) + (self.at % 16 == 0)
        self.notes[0] = following if self.kind else self.map or aligned
        self.topic = 8 * [0, *[bits(self.head, 11, 8)] * 2, opcode, opcode, *[opcode == 0xE8] * 3][self.kind]

    def shape(self, head):
        if self.map > 1:
            return "MB"[self.map - 2]
        return (ESCAPED_MAP if self.map or bits(head, 28, 28) else PLAIN_MAP).get(bits(head, 27, 20), ".")

    def length(self, tokens):
        if self.kind:
            return 3 if self.kind == NEAR else 2 * SIZES[self.kind]
        shape = self.shape(tokens)
        return 6 + 2 * bits(tokens, 17, 17) if shape.isupper() else 4 if shape in "rsv" else 3

    def write(self, tokens):
        self.data += self.operand(tokens) if self.kind else self.opcode(tokens)

    def operand(self, tokens):
        value, kind = tokens >> 32 - 4 * self.length(tokens), self.queue.pop(0)
        end, self.literals[kind] = self.at + SIZES[kind], tokens
        if kind in (NEAR, FAR):
            value = self.branch(value, 12 if kind == NEAR else 32, end, 1)
        if kind == ADDRESS:
            value -= self.offset + end + SIZES[[*self.queue, 0][0]]
        if bits(self.head, 28, 20) == 0xC4 and self.queue and self.map:
            self.map = value & 3
        return (value & M32).to_bytes(4, "little")[: SIZES[kind]]

    def immediates(self, shape, head):
        full = [IMM8, IMM8] if head >> 29 == 2 else [IMM32]
        if shape in "TU" and bits(head, 14, 13):
            return []
        return {
            **dict.fromkeys("bBsT", (IMM8,)),
            **dict.fromkeys("zZU", full),
            **{
                "w": [IMM8] * 2,
                "v": [IMM32] * 2 if bits(head, 29, 29) else full,
                "a": [DISP32] * (1 + self.IS_64),
            },
            **{"j": [NEAR], "k": [FAR], "c": [ADDRESS]},
        }.get(shape, [])

    def opcode(self, head):
        shape, opcode = self.shape(head), bits(head, 28, 20)
        form, reg, base, index, scale = (head >> shift & 15 for shift in (16, 12, 8, 4, 0))
        rex, rest, self.queue = 8 * bits(head, 29, 29), [opcode & 255], list(self.immediates(shape, head))
        if shape in "rsv":
            rex, rest = rex | form >> 3, [opcode & 255 | form & 7]
            self.written(form)
        elif shape.isupper():
            mod, rex = form >> 2, rex | reg >> 3 << 2 | index >> 3 << 1 | base >> 3
            rest.append(mod << 6 | (reg & 7) << 3 | (4 if form & 3 else base & 7))
            if form & 3:
                rest.append((scale & 3) << 6 | (index & 7 if form & 2 else 4) << 3 | base & 7)
            if mod in (1, 2):
                self.queue.insert(0, mod)
            elif mod == 0 and base & 7 == 5:
                self.queue.insert(0, ADDRESS if self.IS_64 and not form & 3 else DISP32)
            if shape == "M" and (opcode & 0x102 or opcode == 0x8D) and opcode != 0xFF:
                self.written(reg)
            elif mod == 3:
                self.written(base)
        self.head, self.map = head, 0 if self.map else {0xC5: 1, 0xC4: 2, 0x138: 2, 0x13A: 3}.get(opcode, 0)
        prefixes = [(0, 0x66, 0xF2, 0xF3)[head >> 30], rex and 0x40 | rex, opcode >> 8 and 0x0F]
        return bytes([*filter(None, prefixes), *rest])


class I386(Amd64):
    IS_64 = False
