"""File trees in and out."""

from .entry import Content, Entry, Node

__all__ = ["Content", "Entry", "Node"]
