"""Record a release's numbers, signatures and pickles: `python -m tests.release.record`.

Run it with that release installed, and the lowest allowed versions of the other
libraries, whose pickles later versions read. The files for 0.1 come from commit
fa1675f, those for 0.2 from b903bc1, and those for 0.3 from 7d143c2. They must never be
recorded again.
"""

import inspect
import json
import lzma
import pickle
import warnings

import numpy as np

import skincr

from . import program_0_3 as program
from . import stored_0_3 as stored
from .archives import FOLDER


def as_plain(results):
    def plain(value):
        if isinstance(value, set):
            return {"names": sorted(value)}
        if isinstance(value, str | dict):
            return value
        return np.asarray(value, float).tolist()

    return {name: plain(value) for name, value in results}


def signatures():
    """Give each public callable's arguments, as [name, kind, default]."""
    found = {}
    for module in (skincr, skincr.datasets, skincr.learners):
        for name in module.__all__:
            value = found[f"{module.__name__}.{name}"] = getattr(module, name)
            for member, method in inspect.getmembers(value, _is_method):
                is_ours = method.__module__.startswith("skincr") and member[0] != "_"
                if inspect.isclass(value) and is_ours:
                    found[f"{module.__name__}.{name}.{member}"] = method
    return {name: _arguments(value) for name, value in found.items()}


def _is_method(member):
    return inspect.isfunction(member) or inspect.ismethod(member)


def _arguments(value):
    if not callable(value) or value is skincr.ReliabilityWarning:
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(value).parameters.values()
        if not p.name.startswith("_")
    ]


def main():

    warnings.simplefilter("ignore")
    pickles = {name: pickle.dumps(value) for name, value in stored.make().items()}
    numbers = {
        "signatures": signatures(),
        "program": {part.__name__: as_plain(part()) for part in program.PARTS},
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
