"""From an image's name to an open volume: whole, damaged, or by path without FUSE."""
