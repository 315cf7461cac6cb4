"""The matches of both versions, and the dictionary, in plain Python."""

from dataclasses import dataclass

from tests.compressors.armlib.twin_layouts import is_letter

MARGIN = 16
WEIGHTS = {
    True: [32, 28, 24, 21, 19, 16, 14, 13, 11, 10, 8, 7, 6, 6, 5, 5],
    False: [64, 48, 36, 27, 20, 15, 11, 9],
}


def hash32(key):
    return key * 0x9E3779B1 % 2**32


def hash64(key):
    return (key + 1) * 0x9E3779B97F4A7C15 % 2**64 >> 32


def stir(key):
    return hash32(hash32(key) ^ hash32(key) >> 15)


def trail(units, bytewise):
    if bytewise:
        return int.from_bytes(bytes(unit >> 24 for unit in units[-6:]), "big")
    return units[-2] << 32 | units[-1]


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


class Dictionary:
    def __init__(self, units, bytewise):
        self.units, self.visible, self._pieces = [0] * MARGIN, MARGIN, 0
        self._cells, self._bytewise = {}, bytewise
        self._bits = (3 * units // (8 if bytewise else 4) | 15).bit_length()

    def _key(self, units):
        older, latest = divmod(trail(units, self._bytewise), 2**32)
        last = latest & 15 if self._bytewise else 0
        key = stir(stir(older) + latest - last)
        return key >> 32 - self._bits ^ last, key >> 2 & 0x3FF

    def add(self, units, last):
        before = [0] * MARGIN
        for unit in units:
            if len(before) > MARGIN:
                cell, check = self._key(before)
                self._cells.setdefault(cell, (check, len(self.units)))
            self.units.append(unit)
            before.append(unit)
        self._pieces += 1
        if last or self._pieces % 32 == 0:
            self.visible = len(self.units)

    def find(self, units):
        cell, check = self._key(units)
        held, place = self._cells.get(cell, (0, 0))
        return place if held == check and place < self.visible else 0


@dataclass
class Match:
    units: list
    in_dictionary: bool
    at: int = 0
    score: int = 0
    run: int = 0

    @property
    def guess(self):
        return self.units[self.at]

    @property
    def grade(self):
        steps = (80, 112, 144, 176, 208, 224, 240) if self.run else (80, 144)
        return self.at and (4 if self.run else 1) + sum(self.score >= step for step in steps)

    def follow(self, tokens, end, parts):
        right = self.guess == tokens
        self.score += 256 // parts * right + -self.score // parts
        self.at, self.run = self.at and self.at + 1, (self.run + 1) * right
        if not 0 < self.at < end or self.score < 8:
            self.at = self.score = self.run = 0

    def consider(self, candidate, ours, weights, run):
        if candidate and candidate != self.at and self.score < 200:
            score = sum(w for back, w in enumerate(weights, 1) if self.units[candidate - back] == ours[-back])
            if score > self.score:
                self.at, self.score, self.run = candidate, score, run


class Matches:
    """One in the block and one in the dictionary."""

    def __init__(self, dictionary, bytewise):
        self.units, self._dictionary, self._bytewise, self._followers = [0] * MARGIN, dictionary, bytewise, {}
        self._own, self._found = Match(self.units, False), Match(dictionary.units, True)

    def ranked(self):
        return sorted([self._own, self._found], key=lambda match: -match.grade)

    def add(self, tokens, thorough):
        self.units.append(tokens)
        self._own.follow(tokens, len(self.units), 8 if self._bytewise else 4)
        self._found.follow(tokens, self._dictionary.visible, 8 if self._bytewise else 4)
        if thorough:
            key, weights = stir(trail(self.units, self._bytewise)), WEIGHTS[self._bytewise]
            check, unit = self._followers.get(key >> 21, (0, 0))
            self._followers[key >> 21] = key >> 18 & 7, len(self.units)
            self._own.consider(
                unit * (check == key >> 18 & 7), self.units, weights, 4 if self._bytewise else 1
            )
            self._found.consider(
                self._dictionary.find(self.units), self.units, weights, 6 if self._bytewise else 2
            )

    def offer(self, match):
        """The bytes of a shortcut, as units."""
        end = self._dictionary.visible if match.in_dictionary else len(self.units)
        ahead = match.units[match.at : min(end, match.at + 15)]
        ahead = ahead if match.in_dictionary else (ahead * 15)[:15]
        letters = [is_letter(unit >> 24) for unit in ahead]
        return ahead[: next((n for n in range(2, len(ahead)) if letters[n] and not letters[n - 1]), 15)]
