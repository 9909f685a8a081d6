# Imperfect hardware on an OFDM link, simulated sample by sample.
task: {function: max, nodes: 4, levels: 8}
channel:
  snr_db: 10
  fading: {kind: ofdm, model: tdl-a, rx_antennas: 16, csi: pilots, symbols: 4, pilot_symbols: [1]}
  impairments: {phase_deg: 10, gain_db: 0.5, timing: 1, frequency: 0.01, clip_db: 6, adc_range: 6, adc_bits: 6,
                burst_probability: 0.002, dropout: 0.01}
methods: [learned, veccomp, sumcomp, sumcomp_tuned, analog, tbma, spiral, noncoherent, separate]
train: {steps: 500}
evaluation: {points: [0, 5, 10, 20], samples: 50000}
