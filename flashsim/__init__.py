"""Flash chips behind one protocol: simulated, in a sparse file or in memory, and real."""

from .cells import ECC_STRENGTH, MOST_ECC
from .chip import TEARS, Chip, Faults, Operation, RuleViolation, Tear
from .imagefile import ImageBusy, ImageError
from .mtd import Mtd, is_mtd
from .nand import EraseError, FlashError, Geometry, Nand, PowerCut, ProgramError, ReadError
from .wear import Wear, measure_wear

__all__ = [
    "ECC_STRENGTH",
    "MOST_ECC",
    "TEARS",
    "Chip",
    "EraseError",
    "Faults",
    "FlashError",
    "Geometry",
    "ImageBusy",
    "ImageError",
    "Mtd",
    "Nand",
    "Operation",
    "PowerCut",
    "ProgramError",
    "ReadError",
    "RuleViolation",
    "Tear",
    "Wear",
    "is_mtd",
    "measure_wear",
]
