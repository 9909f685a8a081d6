# learned-comp train experiment.yaml --out DIR trains a design for the same problem.
task: {function: max, nodes: 4, levels: 8}
channel:
  noise: poisson
  photons: 50
  background: 1
