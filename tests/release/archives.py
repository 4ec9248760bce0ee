"""The pickles that each release wrote."""

import lzma
import pickle
from functools import cache
from pathlib import Path

FOLDER = Path(__file__).parent


@cache
def released_pickles(version):
    """Give their bytes, by name."""
    with lzma.open(FOLDER / f"{version}.0.pickles.xz") as file:
        return pickle.load(file)
