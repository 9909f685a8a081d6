"""Lightning training, comparison, reports and the commands."""

from typing import TYPE_CHECKING

from learned_comp._lazy import lazy_names

if TYPE_CHECKING:
    from learned_comp.train._aggregate import Aggregated, aggregate
    from learned_comp.train._checkpoint import SafeCheckpoints
    from learned_comp.train._cli import main
    from learned_comp.train._compare import compare
    from learned_comp.train._data import InputData
    from learned_comp.train._experiment import Experiment
    from learned_comp.train._fit import fit
    from learned_comp.train._module import Autoencoder
    from learned_comp.train._results import Comparison
    from learned_comp.train._run import run
    from learned_comp.train._settings import Evaluation, Training

__all__ = [
    "Aggregated", "Autoencoder", "Comparison", "Evaluation", "Experiment", "InputData", "SafeCheckpoints", "Training",
    "aggregate", "compare", "fit", "main", "run",
]  # fmt: skip
__getattr__ = lazy_names(
    __name__,
    {
        "._aggregate": ["Aggregated", "aggregate"],
        "._checkpoint": ["SafeCheckpoints"],
        "._cli": ["main"],
        "._compare": ["compare"],
        "._data": ["InputData"],
        "._experiment": ["Experiment"],
        "._fit": ["fit"],
        "._module": ["Autoencoder"],
        "._results": ["Comparison"],
        "._run": ["run"],
        "._settings": ["Evaluation", "Training"],
    },
)
