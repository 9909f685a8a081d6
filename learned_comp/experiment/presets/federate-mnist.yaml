# For `federate`: a CNN on 5,000 MNIST digits, which ten devices hold in uneven shares of the classes.
task: {function: mean, nodes: 10, levels: 64}
channel:
  snr_db: 10
methods: [analog, random, low_rank, vq]
federate:
  data: mnist
  model: cnn
  split: dirichlet
  rounds: 100
  channels: [gaussian]
  snrs_db: [10]
  epsilons: []
