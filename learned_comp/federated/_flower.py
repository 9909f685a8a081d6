"""A Flower strategy whose averaging goes over the air. It needs the extra `flower`."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from learned_comp._base._arrays import Array as NDArray
from learned_comp._base._arrays import derive_seed
from learned_comp._base._errors import InputError
from learned_comp._base._imports import require
from learned_comp.channels import Channel
from learned_comp.codebook._codebook import Codebook
from learned_comp.federated._aggregate import Aggregator

require("flower", "flwr")

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord  # noqa: E402
from flwr.serverapp import Grid  # noqa: E402
from flwr.serverapp.strategy import FedAvg  # noqa: E402


class OverTheAirFedAvg(FedAvg):
    """Flower's `FedAvg`, with each client's change to the model sent through `aggregate`.

    The channel is simulated at the server, which sees every reply. A client that fails counts as dropped out. Each
    round's training metrics gain `resource-elements`, `side-information`, `power` and `overloaded`.

    Args:
        clip, scale, groups, norm, noise: As for `aggregate`.
        seed: Each round derives its own from this. By default they are random.
        options: The arguments of `FedAvg`.
    """

    def __init__(
        self,
        codebook: Codebook,
        channel: Channel,
        *,
        clip: float | None = None,
        scale: float | None = None,
        groups: int = 1,
        norm: float | None = None,
        noise: float = 0.0,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self._aggregator, self._seed = Aggregator(codebook, channel, clip, scale, groups, norm, noise), seed
        self._sent: dict[str, NDArray] = {}
        self.resource_elements = 0  # of all rounds so far

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        self._sent = _as_numpy(arrays)
        return super().configure_train(server_round, arrays, config, grid)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        valid, _ = self._check_and_log_replies(list(replies), is_train=True)
        if len(valid) < self._aggregator.groups:
            return None, None
        contents = [reply.content for reply in sorted(valid, key=lambda reply: reply.metadata.src_node_id)]
        models = [_as_numpy(next(iter(content.array_records.values()))) for content in contents]
        weights = [next(iter(content.metric_records.values()))[self.weighted_by_key] for content in contents]
        seed = None if self._seed is None else derive_seed(self._seed, "round", server_round)
        received = self._aggregator([self._change(model, k) for k, model in enumerate(models)], weights, seed)
        arrays = {name: Array(self._applied(name, change, models)) for name, change in received.value.items()}
        self.resource_elements += received.resource_elements
        metrics = self.train_metrics_aggr_fn(contents, self.weighted_by_key)
        metrics["resource-elements"], metrics["side-information"] = (
            received.resource_elements,
            received.side_information,
        )
        metrics["power"], metrics["overloaded"] = float(received.power), int(received.overloaded)
        return ArrayRecord(arrays), metrics

    def _change(self, model: dict[str, NDArray], device: int) -> dict[str, NDArray]:
        """Integers are no weights, and go as they are."""
        change = dict(model)
        for name in (name for name, array in model.items() if name in self._sent and array.dtype.kind == "f"):
            if model[name].shape != self._sent[name].shape:
                raise InputError(f"{name!r} of update {device} has another shape than the model that was sent")
            change[name] = np.asarray(model[name] - self._sent[name])
        return change

    def _applied(self, name: str, change: NDArray, models: list[dict[str, NDArray]]) -> NDArray:
        if name not in self._sent or change.dtype.kind != "f" or not change.size:
            return change
        value, lowest = self._sent[name] + change, min(model[name].min() for model in models)
        if lowest >= 0 and not self._aggregator.noise:  # such as a variance; with noise that fact would leak
            value = np.maximum(value, lowest)
        return np.asarray(value, models[0][name].dtype)


def _as_numpy(record: ArrayRecord) -> dict[str, NDArray]:
    return {name: array.numpy() for name, array in record.items()}
