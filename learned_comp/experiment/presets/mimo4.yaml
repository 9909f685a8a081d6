# Four results in one use, each of another function.
task: {function: [sum, max, min, product], nodes: 4, levels: 4, outputs: 4}
channel:
  snr_db: 10
  fading: {kind: mimo, rx_antennas: 64, tx_antennas: 4, csi: aggregate}
methods: [learned, veccomp, sumcomp, sumcomp_tuned, analog, tbma, spiral]
train: {steps: 500, batch_size: 512}
evaluation: {points: [-5, 0, 10, 20], samples: 30000}
