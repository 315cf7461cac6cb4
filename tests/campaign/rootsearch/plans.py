"""How far the search goes: in `make test`, and in `make campaign`. `Arrangement` explains the histories."""

from .search import Plan

# A new ring whose spares were never written, and an old one; each with room in its current block, and full.
_ONE_RING = ("", "c", "mmm", "mmmc")
# The same for the lower ring, and then with the top ring's current block full.
_TWO_RINGS = ("mml", "mmlc", "mmmlmm", "mmmlmmc", "mmmclmm", "mmmclmmxm")
# Blocks that a ring has left, a write head's block, and a record that has lost a copy.
_SCARRED = ("mmmxm", "mmlmmdm", "mmlmmlm", "mmh", "mmlmh", "mmp", "mmlmp")
_EVERY_HISTORY = (*_ONE_RING, *_TWO_RINGS, *_SCARRED)

SLICE = {
    "one ring": Plan(("mmmc",), cuts=2),
    "one ring, failure": Plan(("mmm", "mmp"), cuts=1, failure=True),
    "two rings": Plan(("mmmlmm", "mmlmp", "mmlmh"), cuts=1),
    "losses": Plan(("mmmc", "mmmlmm"), cuts=1, exact=True, losses=True),
    "first write": Plan(("F",), cuts=1),
    "outside the window": Plan(("mmwomm",), cuts=1, exact=True),
}

# The shortest come first, so that a breach shows early.
WHOLE = {
    "losses": Plan(_EVERY_HISTORY, cuts=2, exact=True, losses=True),
    "longer-blocks": Plan(("mmmcc",), cuts=3, pages_per_block=8),
    "full-window": Plan(("mmw", "mmwc"), cuts=3),
    "full-window-failure": Plan(("mmw", "mmwc"), cuts=1, failure=True),
    "first-write": Plan(("F", "O"), cuts=2, failure=True),
    "every-history": Plan(_EVERY_HISTORY, cuts=3, failure=True),
}
