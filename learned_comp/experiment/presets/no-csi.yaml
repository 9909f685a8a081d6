# Nobody knows a link, as with free-running radios. The task is that of `crowd`.
task: {function: max, nodes: 32, levels: 8, prior: [128, 64, 32, 16, 8, 4, 2, 1]}
link: {uses: 2}
channel:
  snr_db: 10
  fading: {kind: mimo, rx_antennas: 8, csi: none}
evaluation: {points: [-5, 0, 5, 10, 20]}
