# Heavy tails. The SNR names the noise's scale.
task: {function: max, nodes: 4, levels: 8}
channel:
  noise: cauchy
  snr_db: 20
