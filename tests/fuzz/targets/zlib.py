"""The zlib coder's streams."""

from tests.fuzz.coders import CoderTarget, split
from tests.fuzz.texts import prose

run = CoderTarget("zlib", [b""], split([prose(0, 9000), prose(1, 60), bytes(range(256)), bytes(4096)]))
