# One antenna, and nodes that know their own links. Their gain curve is learned with the constellation.
task: {function: sum, nodes: 8, levels: 8}
link: {precoder: learned}
channel:
  snr_db: 10
  fading: {kind: mimo, rx_antennas: 1, csi: transmitter}
methods: [learned, power_control, analog, sumcomp_tuned, tbma, spiral]
train: {steps: 400}
evaluation: {points: [0, 5, 10, 20]}
