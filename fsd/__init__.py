"""The filesystem. Top to bottom: fuse, files, store, volume."""
