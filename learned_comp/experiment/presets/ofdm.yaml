# As mimo, with a result on each element of an OFDM grid over TDL-A.
task: {function: max, nodes: 4, levels: 8}
channel:
  snr_db: 10
  fading: {kind: ofdm, model: tdl-a, rx_antennas: 32, csi: aggregate}
evaluation: {points: [-5, 0, 5, 10, 20]}
