"""Synthetic class files. They parse as real ones do, but are not meant to pass a JVM's verifier."""

import random
import struct

_NOUNS = ["Sensor", "Buffer", "Channel", "Frame", "Packet", "Timer", "Valve", "Motor", "Limit", "State"]
_VERBS = ["get", "set", "read", "write", "check", "reset", "open", "update"]
_TYPES = ["I", "J", "Z", "[B", "Ljava/lang/String;", *(f"Ldevice/{noun};" for noun in _NOUNS[:4])]


def u2(*values):
    return struct.pack(f">{len(values)}H", *values)


def table(rows):
    return u2(len(rows)) + b"".join(rows)


class Pool:
    """Numbers constants in the order of their first use, each before those that it refers to."""

    def __init__(self):
        self._indexes, self._entries = {}, [b""]

    def add(self, tag, *parts):
        """A part is bytes, or the arguments of another constant."""
        if (tag, parts) not in self._indexes:
            index = self._indexes[tag, parts] = len(self._entries)
            self._entries += [b""] * (2 if tag in (5, 6) else 1)
            body = [part if isinstance(part, bytes) else u2(self.add(*part)) for part in parts]
            self._entries[index] = bytes([tag]) + b"".join(body)
        return self._indexes[tag, parts]

    def text(self, value):
        return self.add(*_text(value))

    def type(self, name):
        return self.add(7, _text(name))

    def member(self, tag, owner, name, descriptor):
        return self.add(tag, (7, _text(owner)), (12, _text(name), _text(descriptor)))

    def attribute(self, name, body):
        return u2(self.text(name)) + struct.pack(">I", len(body)) + body

    def class_file(self, rest):
        return b"\xca\xfe\xba\xbe" + u2(0, 52, len(self._entries)) + b"".join(self._entries) + rest


def _text(value):
    return 1, u2(len(value)) + value.encode()


def _name(rng):
    return rng.choice(_VERBS) + rng.choice(_NOUNS)


def _signature(rng):
    return f"({''.join(rng.choices(_TYPES, k=rng.randrange(3)))}){rng.choice(['V', 'V', *_TYPES])}"


def _statement(rng, pool, owner, pc):
    """Instructions, and whether they jump to their own end."""

    def field():
        noun = rng.randrange(len(_TYPES))
        return u2(pool.member(9, owner, _NOUNS[noun].lower(), _TYPES[noun]))

    def method(tag=10):
        return u2(pool.member(tag, "device/" + rng.choice(_NOUNS[:3]), _name(rng), _signature(rng)))

    kind = rng.randrange(24)
    if kind < 6:
        return b"\x2a\xb4" + field() + b"\x2b\xb6" + method(), False
    if kind < 10:
        return b"\x2a\x2a\xb4" + field() + b"\x04\x60\xb5" + field(), False
    if kind < 13:
        error = "java/lang/IllegalStateException"
        code = b"\x1c\x9a\x00\x0e\xbb" + u2(pool.type(error)) + b"\x59\x13"
        code += u2(pool.add(8, _text(f"cannot {rng.choice(_VERBS)} the {rng.choice(_NOUNS).lower()}")))
        return code + b"\xb7" + u2(pool.member(10, error, "<init>", "(Ljava/lang/String;)V")) + b"\xbf", True
    if kind < 16:
        return b"\x2b\x10" + bytes([rng.randrange(9)]) + b"\xb9" + method(11) + b"\x02\x00\x3a\x04", False
    if kind == 16:
        return b"\x14" + u2(pool.add(5, struct.pack(">q", 1000 ** rng.randrange(5)))) + b"\x37\x05", False
    if kind == 17:
        return b"\xc4\x84" + u2(2, rng.randrange(200, 999)), False
    if kind < 20:
        start = b"\x1c" + bytes([152 + kind]) + bytes(-(pc + 2) % 4)
        end = len(start) - 1 + 24
        words = [end + 3, 1, 3, end, end + 3, end] if kind == 18 else [end + 3, 2, -7, end, 900, end + 3]
        return start + struct.pack(">6i", *words) + b"\x84\x02\x01", True
    return b"\x11" + u2(rng.randrange(300)) + b"\x3d", False


def _code(rng, pool, owner, line):
    code, lines, frames, last = b"", [], [], -1
    for step in range(rng.choice((1, 1, 2, 4, 9))):
        lines.append(u2(len(code), line + step))
        statement, jumps = _statement(rng, pool, owner, len(code))
        code += statement
        if jumps:
            gap, last = len(code) - last - 1, len(code)
            appended = b"\xfc" + u2(gap) + b"\x07" + u2(pool.type(owner))
            full = b"\xff" + u2(gap) + table([b"\x01", b"\x08" + u2(0)]) + table([])
            frames.append(rng.choice([appended, full, *[bytes([gap])] * 4 * (gap < 64)]))
    code += b"\xb1"
    handlers = [u2(0, len(code) - 1, len(code) - 1, pool.type("java/io/IOException"))] * (rng.random() < 0.1)
    variables = [("this", f"L{owner};"), (rng.choice(_NOUNS).lower(), rng.choice(_TYPES))]
    rows = [u2(0, len(code), *map(pool.text, pair), slot) for slot, pair in enumerate(variables)]
    tables = {"LineNumberTable": lines, "LocalVariableTable": rows, "StackMapTable": frames}
    attributes = [pool.attribute(name, table(rows)) for name, rows in tables.items() if rows]
    body = u2(4, 7) + struct.pack(">I", len(code)) + code + table(handlers) + table(attributes)
    return pool.attribute("Code", body)


def class_file(seed, methods):
    rng, pool = random.Random(seed), Pool()
    name = f"{rng.choice(_NOUNS)}{rng.choice(_NOUNS)}{seed}"
    owner = "device/" + name
    rest = u2(0x21, pool.type(owner), pool.type("java/lang/Object"), 1, pool.type("java/io/Closeable"))
    limit = pool.attribute("ConstantValue", u2(pool.add(3, struct.pack(">i", rng.randrange(99999)))))
    rest += table([u2(0x19, pool.text("LIMIT"), pool.text("I")) + table([limit])])
    members = []
    for number in range(methods):
        start = u2(1, pool.text(_name(rng)), pool.text(_signature(rng)))
        attributes = [_code(rng, pool, owner, 20 + 12 * number)]
        if rng.random() < 0.2:
            attributes.append(pool.attribute("Exceptions", table([u2(pool.type("java/io/IOException"))])))
        if rng.random() < 0.1:
            marker = u2(pool.text("Ljava/lang/Deprecated;"), 0)
            attributes.append(pool.attribute("RuntimeVisibleAnnotations", table([marker])))
            attributes.append(pool.attribute("MethodParameters", b"\x01" + u2(pool.text("value"), 16)))
            attributes.append(pool.attribute("Deprecated", b""))
        members.append(start + table(attributes))
    shape = (12, _text("run"), _text("()Ljava/lang/Runnable;"))
    pool.add(18, u2(0), shape)
    handle = pool.add(15, b"\x06", (10, (7, _text("device/Linker")), shape))
    inner = u2(pool.type(owner + "$Part"), pool.type(owner), pool.text("Part"), 8)
    attributes = [
        pool.attribute("SourceFile", u2(pool.text(name + ".java"))),
        pool.attribute("BootstrapMethods", table([u2(handle, 2, pool.add(16, _text("()V")), handle)])),
        pool.attribute("InnerClasses", table([inner])),
    ]
    return pool.class_file(rest + table(members) + table(attributes))


def files() -> dict[str, bytes]:
    """About 110 KB of classes of one to six blocks, for which training keeps a bytecode model."""
    sizes = [2, 4, 7, 12, 3, 20, 5, 9] * 4 + [50, 110]
    return {f"Class{seed}.class": class_file(seed, methods) for seed, methods in enumerate(sizes)}
