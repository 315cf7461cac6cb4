"""The FUSE adapter: it translates requests, and holds no filesystem logic."""
