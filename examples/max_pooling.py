"""Max-pooling over the air, on real readings.

Four neighbouring cells of a scanned digit play four sensors, and the receiver wants the darkest. Neighbours are
correlated, which a design trained on the rows can use. Thresholds that are learned with the design then do better
than Lloyd-Max, which cares for every reading alike.

Data: Optical Recognition of Handwritten Digits (E. Alpaydin, 1998), from the UCI Machine Learning Repository, as
shipped with scikit-learn. Install it with the `federate` extra.
"""

import numpy as np
from sklearn.datasets import load_digits

from learned_comp import Evaluation, Gaussian, Task, Training, compare, fit, read_readings, sumcomp_tuned

np.savetxt("cells.csv", load_digits().images[:, 3:5, 3:5].reshape(-1, 4), "%d", ",", header="nw,ne,sw,se", comments="")

task = Task("max", nodes=4, levels=6, readings=read_readings("cells.csv", levels=6))
channel = Gaussian(snr_db=5)
learned = fit(task, channel, train=Training(effort=0.3))
movable = Task("max", nodes=4, levels=6, readings=read_readings("cells.csv", levels=6, quantiser="learned"))
designs = {
    "learned": fit(movable, channel, train=Training(effort=0.3)),
    "learned_lloyd_max": learned,
    "sumcomp_tuned": sumcomp_tuned(task, channel),
}
result = compare(designs, channel, Evaluation(points=()), task=task)

for row in result.rows:
    print(f"{row['method']}, {row['decoder']} decoder: channel {row['nmse_db']:.1f} dB,", end=" ")
    print(f"quantisation {row['quantisation_db']:.1f} dB, together {row['total_db']:.1f} dB")
print(result.finding)
