"""DPI, the deep prediction interval of Wang et al.: a GRU encoder-decoder with a variance."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from wx_jax.errors import InputError
from wx_jax.networks.layers import scopes, shapes
from wx_jax.networks.layers.gru import GRU, Cell, State
from wx_jax.networks.layers.shapes import Columns, Shapes
from wx_jax.runtime import keys

Values = Float[Array, "batch lead target"]
_Forecast = Float[Array, "batch lead station target"]
_Carry = tuple[list[Array], Array]  # The decoder layers' states, and the last output.

_MIN_VARIANCE = 1e-6
_EMBEDDING_DEVIATION = 0.05
_MID_RANGE = 0.5  # Of a variable that is scaled to [0, 1]. A forecast starts there.
_FIRST_RAW_VARIANCE = -3.0  # Through the softplus, about the variance of such a variable.


class Seq2Seq(nn.Module):
    """Equations 2 and 3. Each decoder layer starts from the last state of its encoder layer."""

    targets: tuple[int, ...]  # Their places among the history's variables.
    stations: int
    hidden: tuple[int, ...]
    embedding_size: int
    feedback: bool
    shortcuts: bool

    @nn.compact
    def __call__(
        self,
        past: Float[Array, "batch history variable"],
        nwp: Float[Array, "batch lead nwp_variable"],
        station: Int[Array, " batch"],
    ) -> tuple[Values, Values]:
        """The mean and the variance. Within, features come first and the batch last."""
        batch, targets = past.shape[0], len(self.targets)
        encoder = self._layers("encoder", past.shape[-1], batch)
        inputs = self._decoder_inputs(nwp, station)
        fed_back = 2 * targets if self.feedback else 0
        decoder = self._layers("decoder", inputs.shape[1] + fed_back, batch)
        shape = self.hidden[-1], 2 * targets
        kernel = jnp.transpose(self.param("kernel", nn.initializers.glorot_uniform(), shape))
        first_bias = jnp.repeat(jnp.array([_MID_RANGE, _FIRST_RAW_VARIANCE]), targets)
        bias = self.param("bias", lambda _: first_bias)

        def encode(states: list[State], observed: Array) -> tuple[list[State], None]:
            return _advanced(encoder, observed, states), None

        def decode(carry: _Carry, lead_inputs: Array) -> tuple[_Carry, Array]:
            states, last_output = carry
            if self.feedback:  # Figure 3.
                lead_inputs = jnp.concatenate([lead_inputs, last_output])
            states = _advanced(decoder, lead_inputs, states)
            mean, raw_variance = jnp.split(kernel @ states[-1] + bias[:, None], 2)
            output = jnp.concatenate([mean, nn.softplus(raw_variance) + _MIN_VARIANCE])
            return (states, output), output

        dtype = jnp.result_type(past, inputs, kernel)
        zeros = [jnp.zeros((width, batch), dtype) for width in self.hidden]
        states, _ = jax.lax.scan(encode, zeros, past.transpose(1, 2, 0))
        # The first step reads the newest observations, which have no variance.
        newest = jnp.pad(past[:, -1, np.array(self.targets)], ((0, 0), (0, targets)))
        _, outputs = jax.lax.scan(decode, (states, newest.T.astype(dtype)), inputs)
        mean, variance = jnp.split(outputs.transpose(2, 0, 1), 2, -1)
        return mean, variance

    def _layers(self, name: str, input_features: int, batch: int) -> list[Cell]:
        below = (input_features, *self.hidden)
        return [
            GRU(width, self.shortcuts, name=f"{name}{layer}")(below[layer], batch)
            for layer, width in enumerate(self.hidden)
        ]

    def _decoder_inputs(
        self, nwp: Float[Array, "batch lead nwp_variable"], station: Int[Array, " batch"]
    ) -> Float[Array, "lead input batch"]:
        """The NWP, with the embeddings of the lead and the station."""
        size = self.embedding_size
        init = nn.initializers.normal(_EMBEDDING_DEVIATION)
        leads = self.param("lead", init, (nwp.shape[1], size))
        by_station = jnp.asarray(self.param("station", init, (self.stations, size)))
        stations = by_station.at[station].get(mode="fill", wrap_negative_indices=False)
        embedded = jnp.broadcast_arrays(leads[:, :, None], stations.T[None])
        return jnp.concatenate([nwp.transpose(1, 2, 0), *embedded], 1)


def _advanced(layers: list[Cell], inputs: Array, states: list[State]) -> list[State]:
    """One step of time, through all layers."""
    new_states = []
    for layer, state in zip(layers, states, strict=True):
        inputs = layer(inputs, state)
        new_states.append(inputs)
    return new_states


class DPI(nn.Module):
    """The deep prediction interval network. All stations share it, and each has an embedding.

    Its forecast starts at 0.5, for values on a scale from 0 to 1.

    Example:
        networks.DPI(targets=3).init(key, batch.history, batch.nwp)

    Attributes:
        targets: What to forecast: how many of the first variables of `history`, or their places.
        horizon: The number of leads. By default, that of `nwp`.
        hidden: The width of each layer, in the encoder and in the decoder.
        ensemble: The layers of each further network. The result is their mixture, whose variance
            includes the spread of their means. `params` has `network0`, `network1` and so on.
        embedding_size: Of the lead's embedding, and of the station's.
        feedback: Whether the decoder also reads its last output, as in the paper's figure 3.
        levelled: The variables that are read and forecast about their history's mean. Each is a
            pair: its place in `history`, and that in `nwp` or None. The paper has none.
        noise: With `train=True`, each input series is shifted at random by about this much. The
            paper has none.
        stations: How many there are, if `station_ids` is used. By default, those of `history`.
        shortcuts: Turns on a hand-written backward pass. It is quicker, but allows `jax.grad` only.
    """

    targets: Columns = 3
    horizon: int | None = None
    hidden: tuple[int, ...] = (50, 50)
    ensemble: tuple[tuple[int, ...], ...] = ()
    embedding_size: int = 2
    feedback: bool = True
    levelled: tuple[tuple[int, int | None], ...] = ()
    noise: float = 0.0
    stations: int | None = None
    shortcuts: bool = False

    @nn.compact
    def __call__(
        self,
        history: ArrayLike,
        nwp: ArrayLike | None = None,
        *,
        history_mask: ArrayLike | None = None,
        station_ids: ArrayLike | None = None,
        train: bool = False,
    ) -> tuple[_Forecast, _Forecast]:
        """Returns the mean and the variance, each `[batch, lead, station, target]`.

        Args:
            history: `[batch, time, station, variable]`.
            nwp: `[batch, lead, station, nwp_variable]`. Without it, set `horizon`.
            history_mask: False where `history` was filled. Gaps within the window are then
                interpolated, as in the paper.
            station_ids: `[batch, station]`: which of the `stations` each is, from 0. With it, a
                sample may have any of them. Any other number gives NaN.
            train: Whether to add the `noise`, which is drawn from the `dropout` stream.
        """
        scopes.draw_by_hash(self)
        sizes = self._sizes(any_stations=station_ids is not None)
        history = sizes.check("history", history, "batch time station variable")
        batch, _, count, _ = history.shape
        targets = shapes.columns("targets", self.targets, "history", history)
        if nwp is None and self.horizon is None:
            raise InputError("DPI takes its horizon from nwp. Give nwp, or set horizon.")
        if nwp is None:
            nwp = jnp.zeros((batch, self.horizon, count, 0), history.dtype)
        nwp = sizes.check("nwp", nwp, "batch lead station nwp_variable")
        if station_ids is None:
            station_ids = jnp.broadcast_to(jnp.arange(count), (batch, count))
        elif self.stations is None:
            raise InputError("station_ids needs the field stations, which says how many there are.")
        station_ids = sizes.check("station_ids", station_ids, "batch station").ravel()

        # From here on, a sample is one station's.
        past, ahead = _by_sample(history), _by_sample(nwp)
        if history_mask is not None:
            mask = sizes.check("history_mask", history_mask, "batch time station variable")
            past = interpolated(past, _by_sample(mask).astype(bool))
        past, ahead, level = self._levelled(past, ahead)
        if train and self.noise:
            past, ahead = self._noisy(past, ahead)
        outputs = [
            Seq2Seq(
                tuple(targets),
                self.stations or count,
                hidden,
                self.embedding_size,
                self.feedback,
                self.shortcuts,
                name=f"network{number}",
            )(past, ahead, station_ids)
            for number, hidden in enumerate((self.hidden, *self.ensemble))
        ]
        mean, variance = outputs[0] if len(outputs) == 1 else _mixture(outputs)
        mean += level[..., np.array(targets)]
        shape = batch, count, sizes["lead"], len(targets)
        return mean.reshape(shape).swapaxes(1, 2), variance.reshape(shape).swapaxes(1, 2)

    def _sizes(self, any_stations: bool) -> Shapes:
        """What the fields and any weights ask of the inputs."""
        station = self.stations
        known = shapes.of_weights(self, "network0/station", "station size")
        if not known:
            return Shapes(lead=self.horizon, station=None if any_stations else station)
        known |= shapes.of_weights(self, "network0/lead", "lead size")
        known |= shapes.of_weights(self, "network0/bias", "outputs")
        known |= shapes.of_weights(self, "network0/encoder0/kernel", "variable gates")
        known |= shapes.of_weights(self, "network0/decoder0/kernel", "inputs gates")
        fed_back = known["outputs"] if self.feedback else 0
        return Shapes(
            lead=known["lead"],
            station=None if any_stations else known["station"],
            variable=known["variable"],
            nwp_variable=known["inputs"] - 2 * known["size"] - fed_back,
        )

    def _levelled(self, past: Array, ahead: Array) -> tuple[Array, Array, Array]:
        """Moves the `levelled` variables to mid-range, and returns by how much too."""
        is_levelled = np.zeros(past.shape[-1], bool)
        same = np.zeros((past.shape[-1], ahead.shape[-1]), past.dtype)
        for column, nwp_column in self.levelled:
            is_levelled[column] = True
            if nwp_column is not None:
                same[column, nwp_column] = 1
        # A variable that is zero throughout was never observed.
        is_moved = is_levelled & past.any(1, keepdims=True)
        level = (past.mean(1, keepdims=True) - _MID_RANGE) * is_moved
        return past - level, ahead - jnp.matmul(level, same, precision="highest"), level

    def _noisy(self, *series: Array) -> list[Array]:
        draws = jax.random.split(keys.hashed(self.make_rng("dropout")), len(series))
        return [
            values + self.noise * jax.random.normal(key, values[:, :1].shape, values.dtype)
            for values, key in zip(series, draws, strict=True)
        ]


def interpolated(
    filled: Float[Array, "batch step variable"], observed: Bool[Array, "batch step variable"]
) -> Float[Array, "batch step variable"]:
    """The paper's local gaps, within the window alone. One at either end stays as it was filled."""
    length = filled.shape[1]
    steps = jnp.arange(length)[:, None]
    before = jax.lax.cummax(jnp.where(observed, steps, -1), 1)
    after = jax.lax.cummin(jnp.where(observed, steps, length), 1, reverse=True)
    low, high = (jnp.take_along_axis(filled, at.clip(0, length - 1), 1) for at in (before, after))
    between = low + (high - low) * (steps - before) / jnp.maximum(after - before, 1)
    return jnp.where((before >= 0) & (after < length), between, filled)


def _mixture(outputs: list[tuple[Values, Values]]) -> tuple[Values, Values]:
    means, variances = (jnp.stack(part) for part in zip(*outputs, strict=True))
    return means.mean(0), variances.mean(0) + means.var(0)


def _by_sample(values: Array) -> Array:
    batch, steps, stations, variables = values.shape
    return values.swapaxes(1, 2).reshape(batch * stations, steps, variables)
