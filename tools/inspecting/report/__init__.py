"""`tncfs report`: one HTML page about an image, with no script and no outside resource."""

from .run import write_report

__all__ = ["write_report"]
