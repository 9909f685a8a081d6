# Ten devices average their updates, on 16 levels a coordinate.
task: {function: mean, nodes: 10, levels: 16}
channel:
  snr_db: 10
train: {effort: 0.02, steps: 250, unbiased: true}
