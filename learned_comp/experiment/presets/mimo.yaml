# Blind combining on 32 antennas: the receiver knows only the summed channel.
task: {function: max, nodes: 4, levels: 8}
channel:
  snr_db: 10
  fading: {kind: mimo, rx_antennas: 32, csi: aggregate}
evaluation: {points: [-5, 0, 5, 10, 20]}
