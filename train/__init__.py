"""Lightning training, comparison, reports and the commands."""

from typing import TYPE_CHECKING

from learned_comp._base._lazy import lazy_names

if TYPE_CHECKING:
    from learned_comp.cli._cli import main
    from learned_comp.experiment._experiment import Experiment
    from learned_comp.experiment._settings import Evaluation, Training
    from learned_comp.federated._aggregate import Aggregated, aggregate
    from learned_comp.report._compare import compare
    from learned_comp.report._results import Comparison
    from learned_comp.report._run import run
    from learned_comp.train._checkpoint import SafeCheckpoints
    from learned_comp.train._data import InputData
    from learned_comp.train._fit import fit
    from learned_comp.train._module import Autoencoder

__all__ = [
    "Aggregated", "Autoencoder", "Comparison", "Evaluation", "Experiment", "InputData", "SafeCheckpoints", "Training",
    "aggregate", "compare", "fit", "main", "run",
]  # fmt: skip
__getattr__ = lazy_names(
    __name__,
    {
        "learned_comp.federated._aggregate": ["Aggregated", "aggregate"],
        "._checkpoint": ["SafeCheckpoints"],
        "learned_comp.cli._cli": ["main"],
        "learned_comp.report._compare": ["compare"],
        "._data": ["InputData"],
        "learned_comp.experiment._experiment": ["Experiment"],
        "._fit": ["fit"],
        "._module": ["Autoencoder"],
        "learned_comp.report._results": ["Comparison"],
        "learned_comp.report._run": ["run"],
        "learned_comp.experiment._settings": ["Evaluation", "Training"],
    },
)
