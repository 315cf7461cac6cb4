"""One file for each filesystem. docs/formats/crash-models.md says how they are proved."""

from ..rules import Rules
from .ext4 import Ext4
from .jffs2 import Jffs2
from .posix import Posix
from .tncfs import Tncfs
from .ubifs import Ubifs

__all__ = ["MODELS", "Tncfs"]

MODELS: dict[str, type[Rules]] = {
    "tncfs": Tncfs,
    "ubifs": Ubifs,
    "jffs2": Jffs2,
    "ext4": Ext4,
    "posix": Posix,
}
