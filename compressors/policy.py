"""What each policy charges for a payload. The chooser and the trainer both minimise this price."""

from .coder import Coder

POLICIES = ("size", "read-speed", "fast")

# Under read-speed, each microsecond of decoding must save this many bytes of the block.
BYTES_PER_MICROSECOND = 24


def check_policy(policy: str) -> None:
    if policy not in POLICIES:
        raise ValueError(f"unknown policy {policy!r}; choose from {', '.join(POLICIES)}")


def surcharge(coder: Coder, policy: str) -> int:
    """Bytes added to the length of this coder's payloads when they are compared with others."""
    return coder.decode_cost * BYTES_PER_MICROSECOND if policy == "read-speed" else 0
