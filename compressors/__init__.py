"""Block coders and their trainers: bytes in, bytes out."""

from .chooser import Chooser, Slot
from .coder import BLOCK_SIZE, Block, Codec, CodecError, Coder, Model, SourceFile, Training
from .modelfile import dump_models, load_models
from .policy import POLICIES
from .registry import coder_names
from .training import train

__all__ = [
    "BLOCK_SIZE",
    "POLICIES",
    "Block",
    "Chooser",
    "Codec",
    "CodecError",
    "Coder",
    "Model",
    "Slot",
    "SourceFile",
    "Training",
    "coder_names",
    "dump_models",
    "load_models",
    "train",
]
