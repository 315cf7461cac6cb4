"""Java class files: wildcard patterns and a parser before a context-mixing stage. See docs/bytecode.md."""

from .coder import BytecodeCoder

__all__ = ["BytecodeCoder"]
