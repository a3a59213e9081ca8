"""The public surface of the installed package, as plain values.

At a release, `python tests/surface.py > tests/saved/surface_<version>.json` records it.
"""

import importlib
import inspect
import json

from variants import fitted

import sm_cure

MODULES = ["sm_cure", *(f"sm_cure.{name}" for name in ("datasets", "plots", "priors", "r", "simulate"))]
OTHER_PATHS = [
    "sm_cure.likelihood.baselines.AcceleratedBaseline",
    "sm_cure.models.record.restore",
    "sm_cure.results.bootstrap.BootstrapResults",
    "sm_cure.results.class_counts.ClassCountResults",
    "sm_cure.results.classes.ClassMethods",
    "sm_cure.results.intervals.Prediction",
    "sm_cure.results.joint.JointResults",
    "sm_cure.studies.comparison.LikelihoodRatioTest",
    "sm_cure.studies.evidence.FollowUpTest",
    "sm_cure.studies.grids.Sensitivity",
    "sm_cure.studies.grids.TransformGrid",
]
FITS = ["mixture cox", "classes", "joint", "bayes mixture", "bayes class counts"]


def find(path):
    """The object at a dotted path, through modules and then attributes."""
    parts = path.split(".")
    for cut in range(len(parts), 0, -1):
        try:
            found = importlib.import_module(".".join(parts[:cut]))
        except ModuleNotFoundError:
            continue
        for name in parts[cut:]:
            found = getattr(found, name)
        return found


def arguments(found):
    """Each argument's name, kind and default; None for what is not one of the package's functions."""
    if inspect.isclass(found):
        found = found.__init__
    if not (inspect.isroutine(found) and getattr(found, "__module__", "").startswith("sm_cure")):
        return None
    return [
        [name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for name, each in inspect.signature(found).parameters.items()
    ]


def own_members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("sm_cure")]
    return sorted({name for base in ours for name in vars(base) if not name.startswith("_")})


def record():
    paths = [f"{module}.{name}" for module in MODULES for name in find(module).__all__] + OTHER_PATHS
    paths += [
        f"{path}.{name}" for path in paths if inspect.isclass(find(path)) for name in own_members(find(path))
    ]
    fits = {
        name: {
            "attributes": sorted(key for key in vars(fitted(name)) if not key.startswith("_")),
            "params": list(fitted(name).params.index),
        }
        for name in FITS
    }
    return {
        "version": sm_cure.__version__,
        "names": {path: arguments(find(path)) for path in paths},
        "fits": fits,
    }


if __name__ == "__main__":
    print(json.dumps(record()).replace(', "sm_cure.', ',\n"sm_cure.'))
