"""An OFDM frame that carries a result on each data element, simulated per subcarrier or sample by sample.

F frames, S symbols, M subcarriers; N results, U uses, R receive antennas, K nodes, A antennas at a node, L streams.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from learned_comp.channels._fading_keys import FadingKeys, doppler_hz, used_subcarriers
from learned_comp.channels._sionna import device_name, phy, seeded
from learned_comp.channels.simulation._carrier import Carrier, CarrierSetup, NoiseLevel
from learned_comp.channels.simulation._draw import Draw
from learned_comp.channels.simulation._mimo import at_distances
from learned_comp.channels.simulation._profiles import Profile
from learned_comp.channels.simulation._waveform import Waveform

AVERAGING_SAVES = 0.25  # of N0 in a channel estimate, against interpolating between two pilot symbols


class Ofdm(Carrier):
    def __init__(self, fading: FadingKeys, setup: CarrierSetup, sampled: bool) -> None:
        self.fading = fading
        self.setup = setup
        streams, uses, precision = setup.streams, setup.uses, setup.precision
        name = device_name(setup.device)
        piloted, senders = setup.pilots.senders > 0, max(setup.pilots.senders, 1)
        # Without pilots, motion or a waveform every symbol of a frame is alike, and one gives more independent links.
        alike = not (piloted or sampled or fading.speed)
        symbols = -(-uses // used_subcarriers(fading)) if alike else fading.symbols
        with seeded(0, name):  # the pilot sequence
            self.grid = phy.ofdm.ResourceGrid(
                symbols,
                fading.subcarriers,
                fading.subcarrier_spacing,
                num_tx=senders,
                num_streams_per_tx=streams,
                cyclic_prefix_length=fading.cyclic_prefix,
                num_guard_carriers=fading.guards,
                pilot_pattern="kronecker" if piloted else "empty",
                pilot_ofdm_symbol_indices=sorted(fading.pilot_symbols) if piloted else None,
                precision="single",
                device=name,
            )
        data = (self.grid.build_type_grid()[0, 0].ravel() == 0).nonzero()[:, 0]
        self.group = len(data) // uses  # results in a frame
        self._data = data[: self.group * uses]
        self._profile = Profile(fading, setup.nodes, name, snapshots=alike)
        self._apply = phy.channel.ApplyOFDMChannel(precision=precision, device=name)
        self._waveform = Waveform(fading, setup.errors, self.grid, name, precision) if sampled else None
        self._frequencies = phy.channel.subcarrier_frequencies(
            fading.subcarriers, fading.subcarrier_spacing, "single", name
        )
        self._pilots = None
        if piloted:
            silence = torch.zeros(1, senders, streams, len(data), dtype=torch.complex64, device=name)
            # Sionna gives each sequence unit mean power over the symbol, of which it fills only its share.
            self._pilot_scale = math.sqrt(setup.pilots.boost / (senders * streams))
            self._pilots = phy.ofdm.ResourceGridMapper(self.grid, "single", name)(silence)[0] * self._pilot_scale
            self._estimators = {
                kind: phy.ofdm.LSChannelEstimator(self.grid, kind, None, precision, name)
                for kind in ("lin", "lin_time_avg", "nn")
            }

    def realise(self, draw: Draw) -> None:
        steps = self.grid.num_ofdm_symbols + (self._waveform is not None) if self.fading.speed else 1
        gains, delays = self._profile(draw.frames, steps, 1 / self.grid.ofdm_symbol_duration, draw.seed)
        gains = at_distances(self.fading, gains, 3, draw.seed)
        if self._waveform is not None:
            gains = self._waveform.realise(draw, gains, delays)
        if (delays == delays[:1, :, :1]).all():  # as in TDL and CDL. One link's phases then serve for all
            delays = delays[:1, :, :1]
        grid = phy.channel.cir_to_ofdm_channel(self._frequencies, gains, delays)
        draw.links["grid"] = grid  # [F, 1, R, K, A, S or 1, M]
        draw.links["response"] = self._results(grid[:, 0].expand(*[-1] * 4, self.grid.num_ofdm_symbols, -1))

    def place(self, signal: Tensor, beams: Tensor) -> Tensor:
        """Each antenna's resource grid [F, K, A, S, M] for a signal [N, U, K, A], pilots included."""
        values = signal.reshape(-1, len(self._data), *signal.shape[2:]).permute(0, 2, 3, 1)
        empty = values.new_zeros(*values.shape[:-1], self.grid.num_ofdm_symbols * self.grid.fft_size)
        grid = empty.index_copy(3, self._data, values).unflatten(3, (-1, self.grid.fft_size))
        if self._pilots is None:
            return grid
        return grid + torch.einsum("kal,klsm->kasm", beams, self._pilots.to(beams).expand(len(beams), -1, -1, -1))

    def send(
        self, signal: Tensor, beams: Tensor, gains: Tensor, draw: Draw, noise: NoiseLevel
    ) -> tuple[Tensor, Tensor | None]:
        grid, law = self.place(signal, beams), noise.law
        added = draw.noise("data noise", (draw.frames, 1, self.fading.rx_antennas, *grid.shape[3:]), law.n0, law)
        if self._waveform is not None:
            y = self._waveform.send(grid, gains, added, draw, law.n0)
        else:
            y = self._apply(grid * gains[..., None, None, None], draw.links["grid"]) + added
        if self._pilots is None:
            return self._results(y[:, 0]), None
        linear, nearest = self._estimators["lin" if self._drifts(noise) else "lin_time_avg"], self._estimators["nn"]
        n0 = y.real.new_tensor(law.n0)
        estimate = linear(y.detach(), n0)[0]  # [F, 1, R, 1 or K, L, S, used subcarriers]
        if y.requires_grad:  # Sionna's linear interpolator can give NaN gradients, so borrow its neighbour's
            rough = nearest(y, n0)[0]
            estimate = estimate + (rough - rough.detach())
        return self._results(y[:, 0]), self._results(pad(estimate[:, 0], self.fading.guards) / self._pilot_scale)

    def papr_db(self, signal: Tensor, beams: Tensor) -> float:
        """The 99th percentile over OFDM symbols of peak power over the antenna's mean power, oversampled four times."""
        grid = self.place(signal, beams)
        power = torch.fft.ifft(grid, 4 * self.grid.fft_size).abs().square()
        ratios = power.amax(-1) / power.mean((0, 3, 4), keepdim=True)[..., 0].clamp_min(1e-30)
        return float(10 * ratios.ravel().quantile(0.99).clamp_min(1).log10())

    def _drifts(self, noise: NoiseLevel) -> bool:
        """Whether motion and carrier offsets change the links so much in a frame that pilots must not be averaged."""
        fading = self.fading
        shift = self.setup.errors.frequency**2 / 3 + (doppler_hz(fading) / fading.subcarrier_spacing) ** 2 / 2
        duration = fading.symbols * (1 + fading.cyclic_prefix / fading.subcarriers)
        drift = shift * (2 * math.pi * duration) ** 2 / 12  # the mean square of a link's change from the frame's middle
        return self.setup.nodes * drift > AVERAGING_SAVES * noise.felt

    def _results(self, grid: Tensor) -> Tensor:
        """[F, ..., S, M] -> [N, U, ...]."""
        return grid.flatten(-2)[..., self._data].movedim(-1, 1).reshape(-1, self.setup.uses, *grid.shape[1:-2])
