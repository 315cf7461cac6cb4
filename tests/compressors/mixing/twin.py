"""The mixing stage's decoder in plain Python, from docs/formats/mixing.md."""

from collections import defaultdict

U32, U64 = 2**32 - 1, 2**64 - 1
LOGS = [0, 321, 459, 548, 614, 666, 710, 747, 779, 808, 834, 858, 879, 899, 917, 935]


def clamp(value, most):
    return max(-most, min(most, value))


def squash_table():
    table, power = {}, 1 << 31
    for x in range(3072):
        table[x] = (1 << 47) // ((1 << 31) + power)
        table[-x] = 65536 - table[x]
        power = power * 4278222805 >> 32
    return table


def next_state(state, bit, forgets):
    same, other = divmod(state, 16)[:: 1 if bit else -1]
    if forgets and other > 2:
        other = (other + 3) * 5 // 8 - (other == 3)
    if same < 15:
        same += 1
    elif other:
        same, other = 13, other * 13 // 16
    return same * 16 + other if bit else other * 16 + same


class Memory:
    """Counts, and a text with the places of its strings: the dictionary's, or one block's."""

    def __init__(self, buckets, bits):
        self.buckets, self.bits, self.text, self.places = buckets, bits, bytearray(32), {}
        self.counts = defaultdict(lambda: [[0] * 16 for _ in range(4)])

    def slot(self, context, index, path, claim):
        key = (context * 0x2F0B4C47 + (index * 32 + path) * 0x632BE5AB + 1) * 0x9E3779B1 & U32
        key ^= key >> 15
        ways, check = self.counts[key * self.buckets >> 32], key & 255 or 1
        slot = next((way for way in ways if way[0] == check), None)
        if slot is None and claim:
            slot = min(ways, key=lambda way: sum(divmod(way[1], 16)) + (way[0] != 0))
            slot[:] = [check] + [0] * 15
        return slot or [0] * 16

    def keys(self, text):
        factor = 0x9E3779B97F4A7C15
        old, middle, new = (int.from_bytes(text[-24:][at : at + 8], "little") for at in (0, 8, 16))
        keys = new >> 40, new, new + (old * factor + middle) * factor + 1 & U64
        return [((key ^ key >> 29) * factor & U64) >> 64 - self.bits for key in keys]


class Match:
    def __init__(self, memory):
        self.memory, self.at, self.length, self.misses = memory, 0, 0, 0

    def seek(self, history):
        text = self.memory.text
        if self.at >= len(text):
            self.at = self.length = 0
        for key in self.memory.keys(history):
            place = self.memory.places.get(key, len(text))
            if self.length < 32 and place < len(text):
                length = next((n for n in range(32) if text[place - n - 1] != history[-n - 1]), 32)
                if length > max(self.length, 2):
                    self.at, self.length, self.misses = place, length, 0
            if text is history:
                self.memory.places[key] = len(text)

    def predict(self, path):
        """The state and grade for the bit after `path`."""
        guess, n = 256 + self.memory.text[self.at] >> 8 - path.bit_length(), self.length
        if not self.at or guess >> 1 != path:
            return 0, 0
        rank = n if n < 16 else 12 + n // 4 if n < 32 else min(19 + n // 32, 31)
        state = rank * 8 + min(self.misses.bit_count() + 1, 3) * 2 + guess % 2
        return state, 1 + (n >= 4) + (n >= 12) + (n >= 32)

    def follow(self, byte):
        if self.at:
            hit = self.memory.text[self.at] == byte
            self.length, self.misses = (self.length + 1) * hit, (self.misses * 2 + (not hit)) & 255
            self.at = 0 if self.misses == 255 else self.at + 1


class Decoder:
    """Decodes one payload. `describe(earlier bytes)` gives the next byte's contexts and kind."""

    def __init__(self, describe, kinds, dictionary, stored):
        self.describe, self.kinds, self.squash = describe, kinds, squash_table()
        count, size = len(describe(b"")[0]), sum(map(len, dictionary))
        steps, inputs = iter(memoryview(stored).cast("b")), 2 * count + 2
        self.tables, self.weights = [], [[] for _ in range(kinds + 25 + (count + 1) ** 2)]
        for i in range(inputs):
            matched = [s and (s % 2 * 2 - 1) * (128 + 32 * (s >> 3)) for s in range(256)]
            defaults = [LOGS[s >> 4] - LOGS[s & 15] for s in range(256)] if i < 2 * count else matched
            self.tables.append([clamp(default + 32 * next(steps), 4095) for default in defaults])
            for number, row in enumerate(self.weights):
                row.append(clamp((number < kinds) * (3 * 65536 // inputs) + 2048 * next(steps), 1 << 18))
        bits = min(max((4 * size - 1).bit_length(), 8), 19)
        self.primed, self.own = Memory(min(size * count // 4 + 1, 3 << 16), bits), Memory(16384, 14)
        for block in dictionary:
            for at, byte in enumerate(block):
                self.prime(byte, describe(block[:at])[0])

    def prime(self, byte, contexts):
        for i, context in enumerate(contexts):
            for path, nibble in (1, 16 + byte // 16), (16 + byte // 16, 16 + byte % 16):
                slot = self.primed.slot(context, i, path, True)
                for shift in 4, 3, 2, 1:
                    slot[nibble >> shift] = next_state(slot[nibble >> shift], nibble >> shift - 1 & 1, False)
        self.primed.places.update(dict.fromkeys(self.primed.keys(self.primed.text), len(self.primed.text)))
        self.primed.text.append(byte)

    def bit(self, states, sets):
        inputs = [table[state] for table, state in zip(self.tables, states, strict=True)]
        rows = [self.weights[number] for number in sets]
        total = sum((a + b + c >> 4) * x >> 4 for a, b, c, x in zip(*rows, inputs, strict=True))
        one = self.squash[clamp(total >> 8, 3071)]
        split = self.low + ((self.high - self.low) * one >> 16)
        bit = int.from_bytes(self.payload[:4].ljust(4, b"\0"), "big") <= split
        self.low, self.high = (self.low, split) if bit else (split + 1, self.high)
        while self.low >> 24 == self.high >> 24:
            self.low, self.high = self.low << 8 & U32, self.high << 8 & U32 | 255
            self.payload = self.payload[1:]
        if abs(error := int((bit * 65536 - one) / 4)) >= 64:
            pairs = zip(rows[0], inputs, strict=True)
            rows[0][:] = [clamp(weight + (x * error + 8192 >> 14), 1 << 18) for weight, x in pairs]
        return bit

    def decode(self, payload, length):
        self.low, self.high, self.payload = 0, U32, payload
        history, matches = self.own.text, [Match(self.primed), Match(self.own)]
        for _ in range(length):
            (contexts, kind), path = self.describe(history[32:]), 1
            for match in matches:
                match.seek(history)
            while path < 256:
                own = [self.own.slot(context, i, path, True) for i, context in enumerate(contexts)]
                primed = [self.primed.slot(context, i, path, False) for i, context in enumerate(contexts)]
                node = 1
                while node < 16:
                    states = [slot[node] for pair in zip(primed, own, strict=True) for slot in pair]
                    (far, far_grade), (near, near_grade) = (match.predict(path) for match in matches)
                    seen = sum(map(bool, states[::2])) * (len(own) + 1) + sum(map(bool, states[1::2]))
                    sets = kind, self.kinds + far_grade * 5 + near_grade, self.kinds + 25 + seen
                    bit = self.bit([*states, far, near], sets)
                    for slot, state in zip(own, states[1::2], strict=True):
                        slot[node] = next_state(state, bit, True)
                    node, path = node * 2 + bit, path * 2 + bit
            history.append(path & 255)
            for match in matches:
                match.follow(path & 255)
        return bytes(history[32:])
