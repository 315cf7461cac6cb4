"""Damaged rules and documents give XmlError; whatever is accepted comes back from `reduce`."""

from contextlib import suppress
from io import BytesIO

from compressors.xml import srml
from compressors.xml.scan import XmlError
from tests.compressors.xml.scan.documents import awkward, random_document
from tests.compressors.xml.srml.support import document, random_rules
from tests.fuzz.mutation import mutate


def run(rng):
    texts = [srml.dump_rules(random_rules(rng)), rng.choice([random_document(rng)] * 3 + [awkward()])]
    if (which := rng.randrange(3)) < 2:
        texts[which] = mutate(rng, texts[which])
    try:
        rules, whole = srml.read_rules(BytesIO(texts[0])), document(texts[1])
        small = srml.reduce(whole, rules)
    except XmlError:
        return
    back = document(srml.complete(document(small), rules))
    assert [e.attributes for e in back.elements] == [e.attributes for e in whole.elements]
    with suppress(XmlError):
        srml.complete(whole, rules)
