"""The compressors by name."""

from learned_comp.federated.compression._codewords import Codewords
from learned_comp.federated.compression._compressor import Compressor
from learned_comp.federated.compression._low_rank import LowRank
from learned_comp.federated.compression._random import RandomCoordinates

COMPRESSORS: dict[str, type[Compressor]] = {"random": RandomCoordinates, "low_rank": LowRank, "vq": Codewords}
