"""ARMlib's decoder in plain Python: the predictors, the walk and the search for a token."""

from functools import cache, lru_cache
from itertools import accumulate

from tests.compressors.armlib import twin_layouts as old
from tests.compressors.armlib import twin_machines as new
from tests.compressors.armlib.twin_matches import Dictionary, Matcher, Matches, hash32, hash64
from tests.compressors.armlib.twin_model import Question, RangeDecoder, read_model, read_pieces

LAYOUTS = [old.Paper, old.A32, old.Thumb, old.A64, old.Words, old.Bytes, old.BigWords, old.Text]
LAYOUTS += [new.Mips, new.Mipsel, new.RiscV, new.Amd64, new.I386]
ASTRAY = [0, 1, 1, 2, 1, 1, 1, 2, 2, 3, 3, 3]


@lru_cache(64)
def nibbles(word):
    return [word >> shift & 15 for shift in range(28, -1, -4)]


def bit_field(*facts):
    return sum(bool(fact) << number for number, fact in enumerate(facts))


def read_token(decoder, node, values):
    while isinstance(node, Question):
        node = node.children[node.groups[values[node.predictor]]]
    widths = node.widths[:16]
    for predictor, boost in zip(node.boosted, node.widths[16:], strict=True):
        widths[values[predictor]] += boost
    ends, point = list(accumulate(widths)), min(decoder.point(), 32766)
    token = sum(end <= point for end in ends)
    decoder.take(ends[token] - widths[token], widths[token])
    return token


class Version1:
    def __init__(self, layout, trees, stream, offset):
        self.scanner, self.trees, self.decoder = LAYOUTS[layout](offset % 2**32), trees, RangeDecoder(stream)
        self.bytewise = isinstance(self.scanner, old.Bytes)
        self.memory, self.recent, self.unit, self.matcher = {}, 0, [], Matcher()

    def run(self, length):
        self.length = length
        self.scanner.expect()
        while self.scanner.at < length:
            self.read_unit()
        return bytes(self.scanner.data[:length])

    @property
    def tokens(self):
        return sum(token << 28 - 4 * place for place, token in enumerate(self.unit))

    def cell(self, salt):
        return hash32(salt + (self.tokens >> 28 - 4 * len(self.unit)) + len(self.unit)) >> 18

    def cells(self):
        return [self.cell(hash64(self.scanner.topic + self.scanner.kind))]

    def agrees(self, tokens):
        return nibbles(tokens)[: len(self.unit)] == self.unit

    def next_of(self, tokens):
        return nibbles(tokens)[len(self.unit)]

    def common_values(self, guess, trust):
        values = [*nibbles(self.tokens), *nibbles(self.recent), *nibbles(self.recent >> 32)]
        values += [*self.memory.get(self.cells()[0], (0, 0)), self.next_of(guess)]
        return [*values, self.next_of(self.scanner.hint), trust, *self.scanner.notes]

    def values(self):
        guess = self.matcher.units[self.matcher.match]
        trust = 4 * self.matcher.grade + 2 * self.agrees(guess) + self.agrees(self.scanner.hint)
        return self.common_values(guess, trust)

    def is_whole(self):
        return len(self.unit) == self.scanner.length(self.tokens)

    def read_unit(self):
        while not self.is_whole():
            token = read_token(
                self.decoder, self.trees[8 * self.scanner.kind + len(self.unit)], self.values()
            )
            for cell, (latest, older) in [(cell, self.memory.get(cell, (0, 0))) for cell in self.cells()]:
                self.memory[cell] = token, (older if token == latest else latest)
            self.unit.append(token)
        self.close()

    def close(self, thorough=True):
        tokens, self.unit = self.tokens, []
        self.scanner.write(tokens)
        if not self.scanner.aside:
            self.recent = (
                self.recent << 8 | tokens >> 24 if self.bytewise else self.recent << 32 | tokens
            ) % 2**64
        self.follow(tokens, thorough)
        self.scanner.expect()

    def follow(self, tokens, thorough):
        contexts = (self.recent << 24, self.recent << 40) if self.bytewise else (self.recent, tokens)
        self.matcher.add(tokens, *contexts)


class Version2(Version1):
    def __init__(self, layout, trees, stream, offset, dictionary):
        super().__init__(layout, trees, stream, offset)
        self.matches, self.refuted = Matches(dictionary, self.bytewise), False

    def cells(self):
        salts = [self.scanner.topic + self.scanner.kind, *[self.scanner.echo + 0x10000] * self.bytewise]
        return [self.cell(hash32(salt)) for salt in salts]

    def trust(self, match):
        return (match.grade and 3 + match.grade) if self.agrees(match.guess) else ASTRAY[match.grade]

    def values(self):
        best, other = self.matches.ranked()
        place, refuted = len(self.unit), self.refuted and self.agrees(best.guess)
        values = self.common_values(best.guess, 15 if refuted else self.trust(best))
        values[20 : 16 + max(place, 4)] = self.unit[4:]
        guess, rival, recalled = values[26], self.next_of(other.guess), tuple(values[24:26])
        alike = nibbles(best.guess)[: place + 1] == nibbles(other.guess)[: place + 1]
        consent = bit_field(alike, guess == recalled[0], rival == recalled[0], self.agrees(self.scanner.hint))
        values[4:7] = rival, self.trust(other), consent
        if self.bytewise:
            echoed = self.memory.get(self.cells()[1], (0, 0))
            facts = not any(echoed), not any(recalled), echoed[0] == recalled[0], echoed[0] == guess
            values[1:4] = bit_field(*facts), *echoed
        return values

    def shortcut(self, best, other):
        values, guess = self.values(), nibbles(best.guess)
        values[0], values[26] = guess[:2]
        values[4] = (32 - (best.guess ^ other.guess).bit_length()) // 4 if other.grade else 9
        values[27] = (
            best.run if best.run < 4 else min(best.run.bit_length() + 1, 7)
        ) + 8 * best.in_dictionary
        offer = self.matches.offer(best) if self.bytewise else guess
        values[1:4] = (
            (values[1], len(offer), offer[-1] >> 24 & 15)
            if self.bytewise
            else (self.scanner.kind, *guess[2:4])
        )
        token = read_token(self.decoder, self.trees[-1], values)
        if not self.bytewise:
            while len(self.unit) < token and not self.is_whole():
                self.unit.append(guess[len(self.unit)])
            return True
        for number, tokens in enumerate(offer[:token], 1):
            self.unit = nibbles(tokens)[:2]
            self.close(thorough=number == len(offer))
        return token < len(offer)

    def read_unit(self):
        best, other = self.matches.ranked()
        self.refuted = False
        if best.grade >= 6:
            self.refuted = self.shortcut(best, other)
            if not self.refuted or self.scanner.at >= self.length:
                return
        super().read_unit()

    def follow(self, tokens, thorough):
        self.matches.add(tokens, thorough)


@cache
def _load(model):
    """A piece's units are taken as they are decoded, where the kernel cuts its bytes up again. For a sound
    model that is the same."""
    layout, trees = read_model(model)
    if model[0] == 1:
        return layout, trees, None, []
    pieces, units = read_pieces(model)
    dictionary, blocks = Dictionary(units, issubclass(LAYOUTS[layout], old.Bytes)), []
    for offset, length, stream in pieces:
        decoder = Version2(layout, trees, stream, offset, dictionary)
        blocks.append(decoder.run(length))
        dictionary.add(decoder.matches.units[16:][:length], last=len(blocks) == len(pieces))
    return layout, trees, dictionary, blocks


def decode(model, payload, length, offset):
    layout, trees, dictionary, pieces = _load(model)
    if dictionary is None:
        return Version1(layout, trees, payload, offset).run(length)
    number = int.from_bytes(payload, "little")
    if len(payload) == 3 and number < len(pieces) and len(pieces[number]) == length:
        return pieces[number]
    return Version2(layout, trees, payload, offset, dictionary).run(length)
