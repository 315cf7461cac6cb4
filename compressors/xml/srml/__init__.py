"""SRML: rules that compute XML attributes, so that a document can leave them out. See docs/xml.md."""

from .compaction import complete, reduce
from .document import Document
from .learning import LEARNERS, learn, learn_in_one_pass
from .rules import Rule, dump_rules, read_rules

__all__ = [
    "LEARNERS",
    "Document",
    "Rule",
    "complete",
    "dump_rules",
    "learn",
    "learn_in_one_pass",
    "read_rules",
    "reduce",
]
