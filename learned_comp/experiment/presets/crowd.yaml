# More nodes than antennas, so that no receiver can separate them. Each level is half as likely as the one below.
task: {function: max, nodes: 32, levels: 8, prior: [128, 64, 32, 16, 8, 4, 2, 1]}
channel:
  snr_db: 10
  fading: {kind: mimo, rx_antennas: 8, csi: aggregate}
evaluation: {points: [-5, 0, 5, 10, 20]}
