"""The xml coder's symbols and contexts in plain Python, from docs/formats/xml.md."""

import io
import struct
from functools import reduce

from compressors.support.packing import unpack
from compressors.xml.block._kernel import WEIGHT_BYTES
from compressors.xml.block.model import BlockRule, XmlModel
from tests.compressors.mixing.twin import U32, Decoder, Memory

TEXT, TAG, DOUBLE, SINGLE, COMMENT, NAME, END, OTHER = range(8)
QUOTES = {DOUBLE: b'"', SINGLE: b"'"}
SHORT = [*range(0x01, 0x09), *range(0x0E, 0x20), *range(0xF5, 0x100)]
RESERVED = {*SHORT, 0x00, 0x0B, 0x0C, 0xC0, 0xC1}


def mix(first, *values):
    for value in values:
        first = (first * 0x2F0B4C47 + (value & U32) + 1) * 0x9E3779B1 & U32
        first ^= first >> 15
    return first


class Lexer:
    def __init__(self, state):
        self.open, self.fields = [(0, b"", 0)] * (1 + (state not in (TEXT, COMMENT))), {}
        self.text, self.state, self.piece = b"", state, b""
        self.name = self.serial = self.attribute = self.closed = self.word = self.last_word = 0

    def container(self):
        return mix(self.open[-1][0], self.closed if self.state == TEXT else self.name)

    def remember(self, key):
        self.fields[key >> 22] = key, self.piece

    def recall(self, key):
        stored, value = self.fields.get(key >> 22, (0, None))
        return value if stored == key else None

    def enter(self, state):
        self.state, self.piece, self.name = state, None, self.name * (state in QUOTES)

    def close(self, name):
        self.closed, self.open = name, self.open[:-1] or self.open

    def step(self, byte):
        char, last, state = bytes([byte]), self.text[-1:], self.state
        letter = char.isalpha() or byte > 127
        if self.word and (not letter or (char.isupper() and last.islower())):
            self.word, self.last_word = 0, self.word
        if letter:
            self.word = mix(self.word, char.lower()[0])
        if char == b"<" and state != COMMENT:
            if state == TEXT:
                self.remember(self.container())
            self.enter(NAME)
        elif state == NAME and not self.piece and char in b"/!?":
            self.enter(END if char == b"/" else OTHER)
        elif state == NAME and (byte <= 32 or char in b"/>"):
            self.serial, self.closed, self.attribute = self.serial + 1, 0, 0
            self.open = [*self.open[:63], (self.name, self.piece, self.serial)]
            self.enter(TEXT if char == b">" else TAG)
        elif char == b">" and state in (TAG, END, OTHER):
            if state == END or (state == TAG and last == b"/"):
                self.close(self.name if state == END else self.open[-1][0])
            self.enter(TEXT)
        elif state == TAG and char in b"\"'":
            self.enter(DOUBLE if char == b'"' else SINGLE)
        elif state in (NAME, END) or (state == TAG and byte > 32 and char != b"="):
            self.name = mix(self.name, byte)
        elif char == QUOTES.get(state):
            self.remember(self.container())
            self.remember(mix(self.name, self.open[-1][2]))
            self.attribute = mix(0, *self.piece, byte)
            self.enter(TAG)
        elif state == OTHER and not self.piece and char in b"-[":
            self.enter(COMMENT)
        elif state == COMMENT and (self.text + char).endswith((b"-->", b"]]>")):
            self.enter(TEXT)
        self.text, self.piece = self.text + char, b"" if self.piece is None else self.piece + char

    def predict(self, rules):
        for element, attribute, source, argument in rules if self.state in QUOTES else ():
            element, name = mix(0, *element), mix(0, *argument)
            if mix(element, mix(0, *attribute)) == self.container():
                owner = self.open[-2:][0 if source == 2 else -1]
                return (
                    self.recall(mix(element, name) if source == 3 else mix(name, owner[2]))
                    if source
                    else argument
                )
        return None


def guess_start(block):
    head = block.replace(b">", b"<").partition(b"<")[0]
    quote = min((head.index(mark) for mark in (b'"', b"'") if mark in head), default=None)
    if block[len(head) : len(head) + 1] != b">":
        return TEXT
    if head.endswith((b"-", b"]")):
        return COMMENT
    return TAG if quote is None or head[:quote].endswith(b"=") else DOUBLE if head[quote] == 34 else SINGLE


def choose(lexer, rest, predicted, phrases):
    """The symbols for the start of `rest`, and the bytes that they stand for."""
    if predicted and not lexer.piece and rest.startswith(predicted + QUOTES[lexer.state]):
        return [0xC0], predicted
    if lexer.open[-1][1] and rest.startswith(end := b"</%s>" % lexer.open[-1][1]):
        return [0xC1], end
    fitting = [(len(phrase), number) for number, phrase in enumerate(phrases) if rest.startswith(phrase)]
    if not fitting:
        return [0] * (rest[0] in RESERVED) + [rest[0]], rest[:1]
    number = max(fitting)[1]
    return [SHORT[number]] if number < 37 else list(divmod(0xB00 + number - 37, 256)), phrases[number]


def walk(model, block):
    """Yields each symbol with its contexts and kind."""
    yield (start := guess_start(block)), [0] * 8, 0
    lexer, recent, structure, predicted, guide = Lexer(start), 0, 0, None, None
    while rest := block[len(lexer.text) :]:
        symbols, text = choose(lexer, rest, predicted, model.phrases)
        state, piece, word, attribute = lexer.state, lexer.piece, lexer.word, lexer.attribute
        quoted, plain = state in QUOTES, state == TEXT
        markup, fresh = not (quoted or plain or state == COMMENT), (quoted or plain) and not piece
        ruled, alike = bool(fresh and predicted), guide is not None and guide.startswith(piece)
        done, known = len(piece), len(guide or b"")
        expected = 256 + guide[done] if done < known else done == known
        for symbol, lead in zip(symbols, (0, 256 + symbols[0]), strict=False):
            place, apart = mix(lexer.container(), lead), lead or markup or (plain and fresh)
            contexts = [
                mix(recent & 255, lead or quoted),
                mix(recent & 0xFFFF, attribute if plain else place),
                recent & 0xFFFFFF,
                mix(recent & U32, recent >> 32 & 255),
                mix(place, structure, structure >> 32) if apart else mix(word, 0 if word else recent & 255),
                mix(place, structure) if apart else mix(word, lexer.last_word),
                mix(place, reduce(mix, piece, 0), attribute if fresh or lead else 0),
                mix(place, expected * 4 + alike * 2 + ruled),
            ]
            kinds = [
                lead,
                ruled,
                quoted and fresh,
                quoted and not alike,
                quoted,
                fresh,
                plain and recent & 128,
            ]
            kinds += [plain and word, plain, state == COMMENT, state != TAG, True]
            yield symbol, contexts, list(map(bool, kinds)).index(True)
            recent = recent % 2**56 << 8 | symbol
            if lead or markup or symbol in RESERVED:
                structure = structure % 2**56 << 8 | symbol
        for byte in text:
            lexer.step(byte)
        if len(lexer.piece) < len(text):  # A new piece has begun.
            predicted = lexer.predict(model.rules)
            guide = lexer.open[-1][1] or None if lexer.state == END else lexer.recall(lexer.container())


def symbols(model, block):
    return bytes(symbol for symbol, _, _ in walk(model, block))


def decode_symbols(model, payload, block):
    """What the payload holds under the contexts of this block."""
    steps, size = list(walk(model, block)), sum(map(len, model.dictionary))
    decoder = Decoder(lambda earlier: steps[len(earlier)][1:], 12, [], model.weights)
    decoder.primed = Memory(min(2 * size + 1, 3 << 16), min(max((4 * size - 1).bit_length(), 8), 19))
    for text in model.dictionary:
        for symbol, contexts, _ in walk(model, text):
            decoder.prime(symbol, contexts)
    return decoder.decode(payload, len(steps))


def read_model(stored):
    take = io.BytesIO(unpack(stored, 1 << 21)).read
    _, phrases, rules, blocks = struct.unpack("<BHHH", take(7))
    weights, sources, lengths = take(WEIGHT_BYTES), take(rules), take(phrases + 3 * rules)
    sizes = struct.unpack(f"<{blocks}H", take(2 * blocks))
    strings = list(map(take, lengths))
    rest = strings[phrases:]
    found = list(map(BlockRule, rest[::3], rest[1::3], sources, rest[2::3]))
    return XmlModel(strings[:phrases], found, list(map(take, sizes)), weights)
