"""Inodes, directories, blocks and extended attributes, behind a plain synchronous API."""
