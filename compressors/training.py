"""Builds an image's slot list."""

from collections.abc import Callable, Mapping, Sequence

from .coder import Coder, Model, SourceFile
from .policy import check_policy
from .registry import coder_names, find_coder


def _find_coders(names: Sequence[str] | None) -> list[Coder]:
    installed = coder_names()
    for name in names or ():
        if name not in installed:
            raise ValueError(f"unknown coder {name!r}; choose from {', '.join(installed)}")
    return [find_coder(name) for name in installed if names is None or name in names]


def train(
    files: Sequence[SourceFile],
    *,
    coders: Sequence[str] | None = None,
    policy: str = "size",
    jobs: int = 1,
    seed: int = 0,
    options: Mapping[str, str] | None = None,
    progress: Callable[[float], None] | None = None,
) -> list[Model]:
    """The slot list for these files."""
    check_policy(policy)
    return [Model(coder.id, coder.name) for coder in _find_coders(coders) if not coder.needs_model]
