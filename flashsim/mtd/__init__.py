"""Real flash, through Linux's /dev/mtdN."""

from .device import Mtd, is_mtd

__all__ = ["Mtd", "is_mtd"]
