"""UBIFS: an index of nodes, and a journal of what came after it."""
