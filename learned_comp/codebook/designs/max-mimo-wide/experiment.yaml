# learned-comp train experiment.yaml --out DIR trains a design for the same problem.
task: {function: max, nodes: 4, levels: 8}
channel:
  snr_db: 10
  fading: {kind: mimo, rx_antennas: 32, csi: aggregate}
