"""A simulated NAND chip, in one sparse file or in memory. It knows nothing of filesystems."""

from .chip import TEARS, Chip, Faults, Operation, RuleViolation, Tear
from .imagefile import ImageBusy, ImageError
from .nand import EraseError, FlashError, Geometry, Nand, PowerCut, ProgramError, ReadError
from .wear import Wear, measure_wear

__all__ = [
    "TEARS",
    "Chip",
    "EraseError",
    "Faults",
    "FlashError",
    "Geometry",
    "ImageBusy",
    "ImageError",
    "Nand",
    "Operation",
    "PowerCut",
    "ProgramError",
    "ReadError",
    "RuleViolation",
    "Tear",
    "Wear",
    "measure_wear",
]
