"""The daemon's process, its options, and a mount as a context manager."""
