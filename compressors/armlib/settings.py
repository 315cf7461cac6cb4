"""The user's options, and what they mean for the growing of trees."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum


class Layout(IntEnum):
    """How a model cuts blocks into tokens. The numbers are stored in models."""

    PAPER = 0
    A32 = 1
    THUMB = 2
    A64 = 3
    WORDS = 4
    BYTES = 5


class Nodes(IntEnum):
    GROUPED = 0
    BINARY = 1
    MULTI_VALUE = 2


ISAS = {"a32": Layout.A32, "thumb": Layout.THUMB, "a64": Layout.A64}
_PRESETS = {"default": Nodes.GROUPED, "paper-binary": Nodes.BINARY, "paper-multi": Nodes.MULTI_VALUE}

# For each speed: the price of a bit of model, the reluctance to give a node many children, and the
# bits that a node must save on each token that passes it.
_SPEEDS = {"small": (1.0, 0.3, 0.0), "balanced": (1.5, 0.0, 0.015), "quick": (2.0, 0.0, 0.04)}

OPTIONS = {
    "isa": ("auto", *ISAS),
    "preset": tuple(_PRESETS),
    "speed": tuple(_SPEEDS),
    "models": tuple("12345678"),
}

# Sets of the predictors that predictors.h numbers.
_ALL = (1 << 32) - 1 & ~(1 << 7)


@dataclass(frozen=True)
class Settings:
    isa: Layout | None
    nodes: Nodes
    price: float
    caution: float
    toll: float
    models: int

    @classmethod
    def from_options(cls, options: Mapping[str, str]) -> "Settings":
        nodes = _PRESETS[options.get("preset", "default")]
        price, caution, toll = _SPEEDS[
            options.get("speed", "balanced" if nodes == Nodes.GROUPED else "small")
        ]
        return cls(
            isa=ISAS.get(options.get("isa", "auto")),
            nodes=nodes,
            price=price,
            caution=caution if nodes == Nodes.GROUPED else 0.0,
            toll=toll,
            models=int(options.get("models", "1")),
        )

    @property
    def published(self) -> bool:
        return self.nodes != Nodes.GROUPED

    def asked(self, place: int) -> int:
        """The predictors that nodes may ask about. The papers' 17th, the place, selects the tree."""
        if not self.published:
            return _ALL
        last_16_tokens = [*range(place), *range(8, 16), *range(16 + place, 24)]
        return sum(1 << predictor for predictor in last_16_tokens)

    @property
    def boostable(self) -> int:
        return 0 if self.published else _ALL
