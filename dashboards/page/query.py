"""The parameters of a request, beside those that select cells."""

from collections.abc import Mapping
from typing import Annotated, Final

import msgspec
from msgspec import Meta

from btpf.errors import RigwatchError
from btpf.events import LAST_TIME_S
from connectors.store.queries.history import ALL_CYCLES, CycleRange
from dashboards.page.views.compare import Question
from dashboards.page.views.curves import runs_in


class QueryError(RigwatchError):
    """A parameter with a value that it cannot have."""

    def __init__(self, parameter: str, message: str) -> None:
        super().__init__(message)
        self.parameter = parameter


class Query(Question, frozen=True, kw_only=True):
    """Each view reads those that it knows."""

    cell: str = ""
    severity: str = ""
    search: str = ""
    state: str = ""
    page: Annotated[int, Meta(ge=0, le=10**9)] = 0
    span_s: Annotated[float, Meta(gt=0, le=LAST_TIME_S)] = LAST_TIME_S
    to_s: Annotated[float, Meta(ge=-LAST_TIME_S, le=LAST_TIME_S)] = LAST_TIME_S
    figures: str = ""
    cycles: str = ""
    sweeps: str = ""
    smoothing: str = ""
    target: Annotated[float, Meta(gt=0, le=1e9)] | None = None
    unit: str = ""
    factor: str = ""
    across: str = ""
    quick: bool = False
    first: Annotated[int, Meta(ge=0, le=10**9)] = ALL_CYCLES.first
    last: Annotated[int, Meta(ge=0, le=2**62)] = ALL_CYCLES.last

    @property
    def within(self) -> CycleRange:
        """The cycles that the cell view is zoomed to."""
        return CycleRange(self.first, self.last)

    @property
    def question(self) -> Question:
        return Question(**{name: getattr(self, name) for name in Question.__struct_fields__})


_RIGHT_VALUES: Final = {
    "at": "the point of comparison is a number from 0, such as 500",
    "end": "life ends at an SoH in per cent from 10 to 100, such as 80",
    "first": "a cycle is a whole number from 0, such as 1000",
    "last": "a cycle is a whole number from 0, such as 1000",
    "page": "a page is a whole number from 0",
    "span_s": "a span of time is a number of seconds above 0",
    "target": "a target life is a number above 0, such as 800",
    "to_s": "a time is a number of seconds",
}


def parse_query(parameters: Mapping[str, str]) -> Query:
    """Spaces around a value do not count. Raises QueryError, which says what a wrong value should be like."""
    given = {name: text for name in Query.__struct_fields__ if (text := parameters.get(name, "").strip())}
    try:
        query = msgspec.convert(given, Query, strict=False)
    except msgspec.ValidationError as error:
        name = next(name for name in given if str(error).endswith(f"`$.{name}`"))
        right = _RIGHT_VALUES.get(name, f"{name} must be a number in its range")
        raise QueryError(name, f"“{given[name][:40]}” cannot be used: {right}") from None
    if query.last < query.first:
        raise QueryError("last", f"cycle {query.last} comes before cycle {query.first}")
    for name in ("cycles", "sweeps"):
        try:
            runs_in(getattr(query, name))
        except RigwatchError as error:
            raise QueryError(name, str(error)) from None
    return query
