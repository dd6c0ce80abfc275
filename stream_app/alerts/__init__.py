"""Alert rules. A new kind is a class beside its like, and a name in `Rule`."""

from collections.abc import Sequence
from typing import Annotated, Final

from pydantic import Field

from btpf.cell import Cell
from stream_app.alerts.ageing import (
    CapacityDropRule,
    EfficiencyRule,
    FadeRule,
    LifeRule,
    ResistanceRule,
    SohRule,
    StrayRule,
)
from stream_app.alerts.channel import SensorRule, SilentRule, TemperatureRiseRule, TemperatureRule, VoltageRule
from stream_app.alerts.checkups import CheckupOverdueRule, CheckupResistanceRule, SoftShortRule
from stream_app.alerts.rule import BaseRule
from stream_app.alerts.trust import DoubtRule, DriftRule, OutOfRangeRule

Rule = Annotated[
    SohRule
    | LifeRule
    | FadeRule
    | EfficiencyRule
    | CapacityDropRule
    | ResistanceRule
    | CheckupResistanceRule
    | CheckupOverdueRule
    | SoftShortRule
    | StrayRule
    | VoltageRule
    | TemperatureRule
    | TemperatureRiseRule
    | SensorRule
    | SilentRule
    | OutOfRangeRule
    | DoubtRule
    | DriftRule,
    Field(discriminator="kind"),
]

DEFAULT_RULES: Final[tuple[BaseRule, ...]] = (
    SohRule(name="soh_warning", below=0.85),
    SohRule(name="soh_critical", below=0.80, severity="critical"),
    CapacityDropRule(),
    CheckupResistanceRule(),
    CheckupOverdueRule(),
    SoftShortRule(),
    SensorRule(name="lead_lost"),
    SensorRule(name="probe_lost", of="temperature"),
    SilentRule(),
    OutOfRangeRule(severity="info"),
    DoubtRule(),
    DriftRule(severity="info"),
)


def rules_for(cell: Cell, rules: Sequence[BaseRule]) -> tuple[BaseRule, ...]:
    """For each name, the most narrowly scoped rule that matches the cell; of equals, the last. Defaults come first."""
    matching = [rule for rule in (*DEFAULT_RULES, *rules) if rule.matches(cell)]
    by_name = {rule.title: rule for rule in sorted(matching, key=lambda rule: rule.narrowness)}
    return tuple(rule for rule in by_name.values() if rule.enabled)
