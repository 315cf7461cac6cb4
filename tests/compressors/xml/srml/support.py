from io import BytesIO

from compressors.xml import srml
from compressors.xml.srml.rules import Expr, Rule, data, reference
from compressors.xml.srml.values import FUNCTIONS, OPERATORS


def document(text):
    return srml.Document(BytesIO(text if isinstance(text, bytes) else text.encode()))


def rules(*rows):
    """Each row is root, element, attribute and an expression."""
    groups = "".join(
        f'<rules-for root="{root}"><rule element="{element}" attrib="{name}">'
        f"<expr>{expr}</expr></rule></rules-for>"
        for root, element, name, expr in rows
    )
    return srml.read_rules(BytesIO(f"<semantic-rules>{groups}</semantic-rules>".encode()))


def node(tag, *operands):
    inner = "".join(f"<expr>{o if o.startswith('<') else f'<data>{o}</data>'}</expr>" for o in operands)
    if "function" in tag:
        inner = inner.replace("<expr>", "<param><expr>").replace("</expr>", "</expr></param>")
    return f"<{tag}>{inner}</{tag.split()[0]}>"


def random_rules(rng):
    """Over the names of `random_document`, with every kind of expression and many circles."""

    def expr(depth, looping=False):
        kind = rng.randrange(10 if depth else 5)
        element = rng.choice(["a", "b", "srml:this", "srml:this", "srml:root", "srml:any"])

        def operands(count):
            return [expr(depth - 1, looping) for _ in range(count)]

        if kind < 3:
            origin = rng.choice(["current", "current", "begin", "end"])
            return reference(rng.choice("xyz"), element, rng.choice([0, 0, 1, -1, 2]), origin)
        if kind == 3:
            return data(rng.choice(["1", "2", "a", "", None]))
        if kind == 4:
            return (
                Expr("current-attribute")
                if looping
                else Expr("position", {"element": element, "from": "end"})
            )
        if kind == 5:
            return Expr("binary-op", {"op": rng.choice(OPERATORS)}, operands(2))
        if kind == 6:
            return Expr("if-expr", {}, operands(3))
        if kind == 7:
            return Expr("if-element", {"from": rng.choice(["begin", "end"])}, operands(2))
        if kind == 8:
            name = rng.choice(list(FUNCTIONS))
            return Expr("extern-function", {"name": name}, operands(FUNCTIONS[name][0]))
        over = {"element": element, "attrib": rng.choice(["x", "srml:all"])}
        return Expr(rng.choice(["if-all", "if-any"]), over, [expr(depth - 1, True), *operands(2)])

    return [
        Rule(rng.choice("abc"), rng.choice(["a", "b", "srml:root", "srml:any"]), rng.choice("xyz"), expr(2))
        for _ in range(12)
    ]
