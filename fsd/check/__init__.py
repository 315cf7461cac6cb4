"""fsck: checks a volume from the checksums up to the directory tree, and repairs it."""
