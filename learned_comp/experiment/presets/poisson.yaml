# Intensities and a photon counter.
task: {function: max, nodes: 4, levels: 8}
channel:
  noise: poisson
  photons: 50
  background: 1
