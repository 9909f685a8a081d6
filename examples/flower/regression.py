"""A Flower app: each client fits a line to data of its own, and the server averages over the air."""

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

TRUTH = np.linspace(-1, 1, 20)
client = ClientApp()
server = ServerApp()


@client.train()
def train(message: Message, context: Context) -> Message:
    (weights,) = message.content["arrays"].to_numpy_ndarrays()
    x = np.random.default_rng(context.node_id).normal(size=(200, len(TRUTH)))
    for _ in range(10):
        weights = weights - 0.5 * x.T @ (x @ weights - x @ TRUTH) / len(x)
    content = {"arrays": ArrayRecord([weights]), "metrics": MetricRecord({"num-examples": len(x)})}
    return Message(RecordDict(content), reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    from learned_comp import Gaussian, Task, analog  # only the server needs it
    from learned_comp.federated import OverTheAirFedAvg

    clients, channel = context.run_config["clients"], Gaussian(snr_db=15)
    design = analog(Task("mean", nodes=clients, levels=16), channel)
    strategy = OverTheAirFedAvg(design, channel, fraction_evaluate=0.0, min_available_nodes=clients)
    result = strategy.start(grid, ArrayRecord([np.zeros_like(TRUTH)]), context.run_config["rounds"])
    error = np.abs(result.arrays.to_numpy_ndarrays()[0] - TRUTH).max()
    print(f"largest error {error:.5f} after {strategy.resource_elements} resource elements")
