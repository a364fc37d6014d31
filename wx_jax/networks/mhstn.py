"""MHSTN, of Huang and Deng: three modules for one station and target, and all of them together."""

import functools
import numbers
from typing import Any, Literal

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from wx_jax.errors import InputError, unknown
from wx_jax.networks.layers import scopes, shapes
from wx_jax.networks.layers.convolution import PooledConv
from wx_jax.networks.layers.lstm import LSTM
from wx_jax.networks.layers.shapes import Shapes

STAGES = ("temporal", "spatial", "ensemble")

_Dense = functools.partial(nn.Dense, kernel_init=nn.initializers.glorot_uniform())
_vmap = functools.partial(nn.vmap, variable_axes={"params": 0}, split_rngs={"params": True})
_Forecast = Float[Array, "batch lead"]


class Temporal(nn.Module):
    """MHSTN's temporal module, equations 5 to 8: one station's forecast from its own data.

    Example:
        networks.Temporal(horizon=4).init(key, batch.history[:, :, 0], batch.nwp[:, :, 0])

    Attributes:
        horizon: The number of leads.
        lstm_size: The historical encoder's hidden states.
        shortcuts: As in `MHSTN`.
    """

    horizon: int = 24
    lstm_size: int = 32
    shortcuts: bool = False

    @nn.compact
    def __call__(
        self, history: ArrayLike, nwp: ArrayLike | None = None
    ) -> tuple[_Forecast, Float[Array, "batch hidden"]]:
        """Returns the forecast, `[batch, lead]`, and the vector that made it, `[batch, hidden]`.

        Args:
            history: `[batch, time, variable]`.
            nwp: `[batch, lead, nwp_variable]`, if there is one.
        """
        sizes = Shapes(
            lead=self.horizon, **shapes.of_weights(self, "lstm/kernel", "variable gates")
        )
        history = sizes.check("history", history, "batch time variable")
        encoded = nn.relu(_Dense(2 * self.lstm_size, name="history")(self.encode(history)))
        if nwp is not None:
            future = shapes.of_weights(self, "future/kernel", "inputs outputs")
            if future:
                sizes.expect(nwp_variable=future["inputs"] // self.horizon)
            nwp = sizes.check("nwp", nwp, "batch lead nwp_variable")
            width = self.horizon * sizes["nwp_variable"]
            if width:
                ahead = _Dense(2 * width, name="future")(nwp.reshape(sizes["batch"], width))
                encoded = jnp.concatenate([encoded, nn.relu(ahead)], -1)
        hidden = nn.relu(_Dense(encoded.shape[-1], name="fusion")(encoded))
        return _Dense(self.horizon, name="output")(hidden), hidden

    def encode(self, history: Float[Array, "batch time variable"]) -> Float[Array, "batch state"]:
        """Returns the LSTM's last state. A subclass overrides it for another encoder."""
        return LSTM(self.lstm_size, shortcuts=self.shortcuts, name="lstm")(history)


class Spatial(nn.Module):
    """MHSTN's spatial module, equation 9: a convolution along all stations' hidden vectors.

    Example:
        networks.Spatial(horizon=4).init(key, jnp.ones((32, 112, 9)))

    Attributes:
        horizon: The number of leads.
        filters: The convolution's output channels.
        kernel_size: Its length.
        pool_size: The length of the max pooling after it.
    """

    horizon: int = 24
    filters: int = 64
    kernel_size: int = 5
    pool_size: int = 2

    @nn.compact
    def __call__(self, hidden: ArrayLike) -> _Forecast:
        """Returns one station's forecast, `[batch, lead]`.

        Args:
            hidden: `[batch, hidden, station]`, from the stations' `Temporal` modules.
        """
        sizes = Shapes(**shapes.of_weights(self, "conv/kernel", "span station filter"))
        hidden = sizes.check("hidden", hidden, "batch hidden station")
        if hidden.shape[1] < self.kernel_size + self.pool_size - 1:
            raise InputError(
                f"hidden must have the axes [batch, hidden, station], with a hidden axis that is "
                f"as long as kernel_size and pool_size span, but its shape is {hidden.shape}."
            )
        features = PooledConv(self.filters, self.kernel_size, self.pool_size, name="conv")(hidden)
        features = features.reshape(hidden.shape[0], -1)
        # The long axis last, which a CPU's products and its Adam step vectorise over.
        shape = self.horizon, features.shape[1]
        kernel = self.param("kernel", nn.initializers.glorot_uniform(), shape)
        return features @ kernel.T + self.param("bias", nn.initializers.zeros, (self.horizon,))


class Ensemble(nn.Module):
    """MHSTN's ensemble module, equation 10: every lead of both forecasts weighs in on every lead.

    Example:
        networks.Ensemble().init(key, jnp.ones((32, 24)), jnp.ones((32, 24)))
    """

    @nn.compact
    def __call__(self, temporal: ArrayLike, spatial: ArrayLike) -> _Forecast:
        """Returns one station's forecast, `[batch, lead]`.

        Args:
            temporal: `[batch, lead]`, from its `Temporal` module.
            spatial: `[batch, lead]`, from its `Spatial` module.
        """
        sizes = Shapes(**shapes.of_weights(self, "output/kernel", "both lead"))
        temporal = sizes.check("temporal", temporal, "batch lead")
        spatial = sizes.check("spatial", spatial, "batch lead")
        equal = nn.initializers.constant(1 / (2 * sizes["lead"]))
        weigh = nn.Dense(sizes["lead"], use_bias=False, kernel_init=equal, name="output")
        return weigh(jnp.concatenate([temporal, spatial], -1))


class MHSTN(nn.Module):
    """The multi-horizon spatiotemporal network, in which every station has its own three modules.

    Its `params` are `temporal`, `spatial` and `ensemble`, with the station as their first axis. The
    paper trains them in that order, each on the frozen output of those before.

    Example:
        networks.MHSTN(horizon=4).init(key, batch.history, batch.nwp)

    Attributes:
        horizon: The number of leads.
        targets: How many variables to forecast. Each has its own modules, on an axis before the
            station's, and the forecast gains a last axis. By default there is one, and no axis.
        output: The stage that gives the forecast: `temporal`, `spatial` or `ensemble`. Later ones
            are not computed, so `module.clone(output="temporal")` calls the first alone.
        nwp_columns: For each target, the one variable of `nwp` that it is fed. By default, all are.
        lstm_size: As in `Temporal`.
        filters: As in `Spatial`.
        kernel_size: As in `Spatial`.
        pool_size: As in `Spatial`.
        shortcuts: Turns on a hand-written backward pass. It is quicker, but allows `jax.grad` only.
        swap: Given each of the three modules, it returns the one to use in its place.
    """

    horizon: int = 24
    targets: int | None = None
    output: Literal["temporal", "spatial", "ensemble"] = "ensemble"
    nwp_columns: tuple[int, ...] | None = None
    lstm_size: int = 32
    filters: int = 64
    kernel_size: int = 5
    pool_size: int = 2
    shortcuts: bool = False
    swap: scopes.Swap | None = None

    @nn.compact
    def __call__(
        self,
        history: ArrayLike,
        nwp: ArrayLike | None = None,
        *,
        covariates: ArrayLike | None = None,
        nwp_covariates: ArrayLike | None = None,
        neighbours: ArrayLike | None = None,
        train: bool = False,
    ) -> Float[Array, "batch lead station *target"]:
        """Returns the forecast, `[batch, lead, station]`, and with `targets` a last axis of those.

        A trained model has the three masks and lists among its variables, in `constants`.

        Args:
            history: `[batch, time, station, variable]`.
            nwp: `[batch, lead, station, nwp_variable]`, if there is one.
            covariates: Section 4.4: 1 for each variable of `history` that is fed, and 0 for the
                others. With `targets`, it is `[target, variable]`. By default, all are fed.
            nwp_covariates: The same for `nwp`. With `nwp_columns` it is not read.
            neighbours: `[station, neighbour]`: the stations that each spatial module reads, its own
                first. By default it reads all.
            train: It changes nothing, since MHSTN has no dropout.
        """
        if self.output not in STAGES:
            raise unknown("output", self.output, STAGES)
        if not isinstance(self.targets, numbers.Integral | None):
            raise InputError(f"targets={self.targets} must be a count in MHSTN.")
        scopes.draw_by_hash(self)
        sizes = self._sizes()
        history = sizes.check("history", history, "batch time station variable")
        stations = sizes["station"]
        past = self._selected(sizes, history, "variable", "covariates", covariates)
        future = self._fed_nwp(sizes, nwp, nwp_covariates)

        # From here on, the axes begin with the target, if there is one, and the station.
        temporal = Temporal(self.horizon, self.lstm_size, self.shortcuts, parent=None)
        forecast, hidden = self._for_each(temporal, "temporal", stations)(past, future)
        if self.output != "temporal":
            regional = self._spatial(sizes, hidden, neighbours)
            if self.output == "spatial":
                forecast = regional
            else:
                ensemble = self._for_each(Ensemble(parent=None), "ensemble", stations)
                forecast = ensemble(forecast, regional)
        return jnp.einsum("...sbl->bls...", forecast)

    @property
    def _target_axis(self) -> str:
        return "" if self.targets is None else "target"

    def _sizes(self) -> Shapes:
        """What the fields and any weights ask of the inputs."""
        each = f"{self._target_axis} station"
        lstm = shapes.of_weights(self, "temporal/lstm/kernel", f"{each} variable gates")
        nwp_variables = None
        if lstm and not self.nwp_columns:
            future = shapes.of_weights(self, "temporal/future/kernel", f"{each} inputs outputs")
            nwp_variables = future.get("inputs", 0) // self.horizon
        return Shapes(
            lead=self.horizon,
            target=self.targets,
            station=lstm.get("station"),
            variable=lstm.get("variable"),
            nwp_variable=nwp_variables,
        )

    def _fed_nwp(self, sizes: Shapes, nwp: ArrayLike | None, mask: ArrayLike | None) -> Array:
        if nwp is None:
            nwp = jnp.zeros((sizes["batch"], self.horizon, sizes["station"], 0))
        nwp = sizes.check("nwp", nwp, "batch lead station nwp_variable")
        if self.nwp_columns is None:
            return self._selected(sizes, nwp, "nwp_variable", "nwp_covariates", mask)
        columns = shapes.columns("nwp_columns", self.nwp_columns, "nwp", nwp)
        if len(columns) != (self.targets or 1):
            raise InputError(f"nwp_columns={self.nwp_columns} must have one for each target.")
        by_target = jnp.einsum("blst->tsbl", nwp[..., jnp.array(columns)])[..., None]
        return by_target[0] if self.targets is None else by_target

    def _selected(
        self, sizes: Shapes, values: Array, axis: str, name: str, mask: ArrayLike | None
    ) -> Float[Array, "*target station batch step variable"]:
        """`values` for each target and station, with zeros for the variables that are not fed."""
        by_station = jnp.moveaxis(values, 2, 0)
        mask = scopes.given_or_stored(self, name, mask)
        if mask is not None:
            mask = sizes.check(name, mask, f"{self._target_axis} {axis}")
            return by_station * mask[..., None, None, None, :]
        if self.targets is None:
            return by_station
        return jnp.broadcast_to(by_station, (self.targets, *by_station.shape))

    def _spatial(
        self,
        sizes: Shapes,
        hidden: Float[Array, "*target station batch hidden"],
        neighbours: ArrayLike | None,
    ) -> Float[Array, "*target station batch lead"]:
        neighbours = scopes.given_or_stored(self, "neighbours", neighbours)
        if neighbours is not None:
            axes = f"{self._target_axis} station span neighbour filter"
            sizes.expect(**shapes.of_weights(self, "spatial/conv/kernel", axes))
            hidden = hidden[..., sizes.check("neighbours", neighbours, "station neighbour"), :, :]
        spatial = Spatial(self.horizon, self.filters, self.kernel_size, self.pool_size, parent=None)
        for_each = self._for_each(spatial, "spatial", sizes["station"], shared=neighbours is None)
        return for_each(jnp.moveaxis(hidden, -3, -1))

    def _for_each(self, part: nn.Module, name: str, stations: int, shared: bool = False) -> Any:
        """`part` with weights for each target and station. Stations may share their input."""
        call = _vmap(scopes.called, in_axes=None if shared else 0, axis_size=stations)
        if self.targets is not None:
            call = _vmap(call)
        return functools.partial(call, scopes.adopted(self, part, name, self.swap))
