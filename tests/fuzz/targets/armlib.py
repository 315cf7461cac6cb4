"""ARMlib's streams and models, in every layout and with every kind of node."""

from compressors.armlib.settings import OPTIONS, Layout, Settings
from compressors.armlib.training import grow_model
from tests.compressors.bitmask.samples import program
from tests.fuzz.coders import CoderTarget, split
from tests.fuzz.texts import prose

BLOCKS = split([program(0, 12_002), prose(0, 5001)])


def grown(layout, preset):
    return grow_model(layout, BLOCKS, Settings.from_options({"preset": preset}), 1, lambda share: None)


MODELS = [grown(layout, "default") for layout in Layout if layout != Layout.PAPER]
MODELS += [grown(Layout.PAPER, preset) for preset in OPTIONS["preset"] if preset != "default"]

run = CoderTarget("armlib", MODELS, BLOCKS)
