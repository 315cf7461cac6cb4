"""The block coder `xml`: SRML's rules and XSAQCT's paths, applied to fragments. See docs/xml.md."""

from .coder import XmlCoder

__all__ = ["XmlCoder"]
