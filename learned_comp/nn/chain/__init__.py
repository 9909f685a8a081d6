"""The one way from levels to an estimate: transmitter, propagation, receiver.

N results, U uses, R receive antennas, K nodes, A antennas at a node, L streams.
"""
