"""Bitmask coding of 32-bit words: the quickest decoder for ARM code. See docs/bitmask.md."""

from .coder import BitmaskCoder

__all__ = ["BitmaskCoder"]
