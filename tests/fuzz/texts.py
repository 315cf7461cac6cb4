"""Sample files for the general coders."""

import random


def prose(seed, size):
    """Lines drawn from a stock of phrases that is this seed's own, so a dictionary helps."""
    rng = random.Random(seed)
    words = ["".join(rng.choices("etaoinshrdlucmf", k=rng.randint(2, 9))) for _ in range(300)]
    phrases = [" ".join(rng.choices(words, k=4)) for _ in range(100)]
    return "".join(f"{rng.choice(phrases)} {rng.randrange(100)}\n" for _ in range(size // 8)).encode()[:size]
