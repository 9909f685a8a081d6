# learned-comp train experiment.yaml --out DIR makes this design again.
task: {function: sum, nodes: 4, levels: 8}
channel:
  noise: gaussian
  snr_db: 15
