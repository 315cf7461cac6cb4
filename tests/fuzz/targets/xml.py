from tests.compressors.xml.block.samples import board
from tests.compressors.xml.scan.documents import awkward
from tests.fuzz.coders import CoderTarget, split, trained_models

FILES = [board("fuzz", 40), awkward(), b"<a>" * 100 + b"</a>" * 100]
run = CoderTarget("xml", trained_models("xml", FILES), split(FILES))
