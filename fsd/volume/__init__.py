"""Erase blocks: reading and appending, space accounting, wear, bad blocks and the root pointer."""
