"""ARMlib's streams and models, in every layout and with every kind of node."""

from compressors.armlib.settings import Layout
from tests.compressors.armlib.forests import KINDS, grown, tricky
from tests.fuzz.coders import CoderTarget, split

run = CoderTarget("armlib", [grown(*kind) for kind in KINDS], split([tricky(own, 1, 5001) for own in Layout]))
