"""ARMlib's decoder in plain Python: the predictors, the walk and the search for a token."""

from functools import cache
from itertools import accumulate

from tests.compressors.armlib.twin_layouts import LAYOUTS, Bytes, Words
from tests.compressors.armlib.twin_model import Question, RangeDecoder, read_model

_read_once = cache(read_model)


def hash64(key):
    return (key + 1) * 0x9E3779B97F4A7C15 % 2**64 >> 32


def nibbles(word):
    return [word >> shift & 15 for shift in range(28, -1, -4)]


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


class Matcher:
    """Finds an earlier unit that is likely to come again."""

    def __init__(self):
        self.units, self.match, self.grade, self.followers = [0], 0, 0, {}

    def _swap(self, table, context):
        key = hash64(context)
        check, unit = self.followers.get((table, key >> 22), (0, 0))
        self.followers[table, key >> 22] = key >> 19 & 7, len(self.units)
        return unit if check == key >> 19 & 7 else 0

    def add(self, tokens, long_context, short_context):
        wrong = self.units[self.match] ^ tokens
        self.units.append(tokens)
        by_long, by_short = self._swap(0, long_context), self._swap(1, short_context)
        if self.grade and not wrong:
            self.match, self.grade = self.match + 1, min(self.grade + 1, 3)
        elif by_long:
            self.match, self.grade = by_long, 2
        elif self.grade and (wrong >> 24 == 0 or self.grade == 3 or not by_short):
            self.match, self.grade = self.match + 1, 1
        else:
            self.match, self.grade = by_short, int(by_short > 0)


def decode(model, stream, length, offset):
    layout, trees = _read_once(model)
    scanner, decoder, matcher = LAYOUTS[layout](offset % 2**32), RangeDecoder(stream), Matcher()
    memory, recent = {}, 0
    while scanner.at < length:
        scanner.expect()
        salts = {Bytes: recent & 0xFFFF, Words: 4 * scanner.notes[2] + scanner.kind}
        salt, tokens, place = hash64(salts.get(type(scanner), scanner.kind)), 0, 0
        while place < scanner.length(tokens):
            unit, guess, hint = map(nibbles, (tokens, matcher.units[matcher.match], scanner.hint))
            cell = (salt + (tokens >> 28 - 4 * place) + place) * 0x9E3779B1 % 2**32 >> 18
            latest, older = memory.get(cell, (0, 0))
            trust = 4 * matcher.grade + 2 * (guess[:place] == unit[:place]) + (hint[:place] == unit[:place])
            values = [*unit, *nibbles(recent), *nibbles(recent >> 32), latest, older]
            values += [guess[place], hint[place], trust, *scanner.notes]
            token = read_token(decoder, trees[8 * scanner.kind + place], values)
            memory[cell] = token, (older if token == latest else latest)
            tokens, place = tokens | token << 28 - 4 * place, place + 1
        scanner.write(tokens)
        if isinstance(scanner, Bytes):
            recent = (recent << 8 | tokens >> 24) % 2**64
            matcher.add(tokens, recent << 24, recent << 40)
        else:
            recent = (recent << 32 | tokens) % 2**64
            matcher.add(tokens, recent, tokens)
    return bytes(scanner.data[:length])
