"""Learns a model: phrases and a dictionary from the blocks, rules from the documents, then the weights."""

import random
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from io import BytesIO

from ...coder import BLOCK_SIZE, Block, SourceFile, Training
from ...mixing.dictionary import choose_dictionary
from .. import srml
from ..scan import escape
from ..srml.rules import ROOT
from ._kernel import MAX_BLOCKS, MAX_DICTIONARY, MAX_PHRASES, MAX_RULES, Kernel
from .model import CONSTANT, MAX_STRING, PARENT, PREVIOUS, SIBLING, BlockRule, XmlModel

_LEAST_BYTES = 8192  # Less XML than this cannot pay for the weights.
_SAMPLE_BYTES = 12 << 20
_RULE_BYTES = 512 << 10
_HEAD_BYTES = 32 << 10
_WEIGHT_BYTES = 2 << 20
_DICTIONARY_SHARE = 8
_LEAST_USES = 16

_INDENT, _NAME = rb"(?:\r?\n[ \t]{0,64}){0,2}", rb"[A-Za-z_][\w:.-]{0,63}"
_ATTRIBUTE = rb"""\s{1,64}%s=["']""" % _NAME
_PHRASE = re.compile(
    rb"""%s<%s(?:%s|/?>)|["'](?:%s|\s?/?>)|%s</%s>"""
    % (_INDENT, _NAME, _ATTRIBUTE, _ATTRIBUTE, _INDENT, _NAME)
)


def find_phrases(blocks: Sequence[bytes]) -> list[bytes]:
    counts: Counter[bytes] = Counter()
    for block in blocks:
        counts.update(_PHRASE.findall(block))
    # An end tag without indentation has a symbol of its own.
    ranked = [p for p, uses in counts.most_common() if uses >= _LEAST_USES and not p.startswith(b"</")]
    return [phrase for phrase in ranked if len(phrase) <= MAX_STRING][:MAX_PHRASES]


def _block_rule(rule: srml.Rule) -> BlockRule:
    element, expr = rule.root if rule.element == ROOT else rule.element, rule.expr
    if expr.tag == "data":
        source, argument = CONSTANT, escape(expr.text)
    else:
        source = (
            PARENT
            if expr.attributes["element"] == ROOT
            else PREVIOUS
            if int(expr.attributes["num"])
            else SIBLING
        )
        argument = expr.attributes["attrib"]
    return BlockRule(element.encode(), rule.attrib.encode(), source, argument.encode())


def find_rules(files: Sequence[SourceFile]) -> list[BlockRule]:
    """SRML's learners on the starts of the largest documents."""
    documents, left = [], _RULE_BYTES
    for file in sorted(files, key=lambda file: -file.size):
        if left > 0:
            head = file.read(0, min(file.size, max(_HEAD_BYTES, left // 8)))
            documents.append(srml.Document(BytesIO(head), partial=True))
            left -= len(head)
    rules: dict[tuple[bytes, bytes], BlockRule] = {}
    for rule in map(_block_rule, srml.learn_in_one_pass(documents)):
        if max(map(len, (rule.element, rule.attribute, rule.argument))) <= MAX_STRING:
            rules.setdefault((rule.element, rule.attribute), rule)
    return list(rules.values())[:MAX_RULES]


def _take(blocks: Sequence[bytes], size: int) -> Iterator[bytes]:
    for block in blocks:
        if (size := size - len(block)) < 0:
            return
        yield block


def fit(model: XmlModel, blocks: Sequence[bytes], progress: Callable[[float], None]) -> XmlModel:
    kernel = Kernel(model.content())
    for number, block in enumerate(blocks):
        kernel.train(block)
        progress(0.4 + 0.6 * number / len(blocks))
    return model._replace(weights=kernel.weights())


def propose(training: Training, blocks: Sequence[Block]) -> Iterator[XmlModel]:
    texts = [block.data for block in blocks]
    total = sum(map(len, texts)) * training.scale
    if total < _LEAST_BYTES:
        return
    random.Random(training.seed).shuffle(texts)
    texts = list(_take(texts, _SAMPLE_BYTES))
    rules = find_rules([training.files[number] for number in sorted({block.file for block in blocks})])
    training.progress(0.2)
    size = min(MAX_DICTIONARY, int(total) // _DICTIONARY_SHARE, sum(map(len, texts)) // 2)
    chosen = choose_dictionary(texts, max(size, BLOCK_SIZE))[:MAX_BLOCKS]
    inside = set(chosen)
    others = [text for index, text in enumerate(texts) if index not in inside]
    model = XmlModel(find_phrases(texts), rules, [texts[index] for index in reversed(chosen)], None)
    yield fit(model, list(_take(others, _WEIGHT_BYTES)), training.progress)
