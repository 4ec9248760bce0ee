"""Record a release's numbers and pickles: `python -m tests.release.record`.

Run it with that release installed, and the lowest allowed versions of the other
libraries, whose pickles later versions read. The files for 0.1 come from commit
fa1675f, and must never be recorded again.
"""

import json
import lzma
import pickle
import warnings
from pathlib import Path

import numpy as np

import skincr

from . import program, stored

FOLDER = Path(__file__).parent


def as_plain(results):
    return {
        name: value if isinstance(value, str) else np.asarray(value, float).tolist()
        for name, value in results
    }


def main():
    warnings.simplefilter("ignore")
    parts = [*program.WITH_FIXED_LEARNERS, program.default_learners]
    pickles = {name: pickle.dumps(value) for name, value in stored.make().items()}
    numbers = {
        "program": {part.__name__: as_plain(part()) for part in parts},
        "stored": {
            name: as_plain(stored.use(name, pickle.loads(content)))
            for name, content in pickles.items()
        },
    }
    stem = FOLDER / skincr.__version__
    with open(f"{stem}.json", "x") as file:
        json.dump(numbers, file)
    with lzma.open(f"{stem}.pickles.xz", "x") as file:
        pickle.dump(pickles, file)


if __name__ == "__main__":
    main()
