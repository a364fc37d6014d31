"""How each variable and each NWP source is read. A model keeps these from training."""

import dataclasses

from wx_jax.meteo import kinds, units


@dataclasses.dataclass(frozen=True)
class Rule:
    """How one variable is read. A model keeps the rules that it was trained with.

    Attributes:
        name: The variable's name in the data.
        kind: A key of `KINDS`.
        aggregate: `mean`, `sum`, `max`, `min` or `vector`.
        accumulated: Whether an NWP's values are totals since the start of their run or `cycle`.
        gusts_only: The stations that report this gust only when there is one, as METAR does.
        forecasts: The observed variable that an NWP's variable stands for, if its name differs.
            Or the statistic that it is of one, such as `temperature:spread`.
        statistics: What models get of an ensemble, beside its mean.
        unit: The unit that it had in training, if its kind has no standard one.
        assumed_unit: The unit of an NWP's values that state none, if it is not the standard one.
        cycle: If totals start again and again: the seconds between two starts, and those by which
            each lies past a multiple of that. They count leads, or without runs valid times.
        running_mean: Whether an NWP's values are means since a lead that its files state.
        levels_dips: Whether a total that dips from rounding is held level, so that its recovery is
            no amount. Not so before format 4.
        is_smoothed: Whether an NWP's irradiance comes to a finer step as a curve. Before format 5
            it was held through each period.
    """

    name: str
    kind: str = kinds.OTHER
    aggregate: str = "mean"
    accumulated: bool = False
    gusts_only: tuple[str, ...] = ()
    forecasts: str = ""
    statistics: tuple[str, ...] = ()
    unit: str = ""
    assumed_unit: str = ""
    cycle: tuple[int, ...] = ()
    running_mean: bool = False
    levels_dips: bool = False
    is_smoothed: bool = False

    @classmethod
    def suggested(cls, name: str, unit: str = "") -> "Rule":
        """Returns the rule that a variable's name and unit suggest."""
        return cls(name, *kinds.infer(name, unit))

    @property
    def shown_unit(self) -> str:
        """Its kind's standard unit, or else the one that it had in training."""
        return kinds.KINDS[self.kind].unit or self.unit

    @property
    def column(self) -> str:
        """The name under which models see it."""
        return self.forecasts or self.name

    def is_energy_in(self, unit: str) -> bool:
        """Returns whether this is an irradiance that `unit` gives as each period's energy."""
        return self.kind == kinds.IRRADIANCE and bool(units.conversion(unit, units.RADIANT_ENERGY))


@dataclasses.dataclass(frozen=True)
class NwpSource:
    """One NWP model, and how its variables are read. A lone source may have no name."""

    name: str
    rules: tuple[Rule, ...]
    has_run_times: bool | None = None  # In training. Of an older model it may be unknown.
