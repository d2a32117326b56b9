"""Modules that have moved. A pickle names the module of each class, and must still find it."""

import importlib
import sys

_STRATEGIES = "directional", "orthogonal", "quasi_orthogonal", "relaxation"
_MOVED = {
    "_api.solution": ["_solution"],
    "_methods.tableau": ["_tableau"],
    "_inputs.calling": ["_inputs.event", "_stages.split"],
    "_projection.strategies": [
        f"{old}.{name}" for old in ("_strategies", "_projection.strategies") for name in _STRATEGIES
    ],
}

for new, paths in _MOVED.items():
    for old in paths:
        sys.modules[f"{__package__}.{old}"] = importlib.import_module(f".{new}", __package__)
