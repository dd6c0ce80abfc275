"""The one processor: (cell state, event, definitions) -> (new state, results). Deterministic, and free of I/O."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from hashlib import sha256
from typing import Final, NamedTuple, get_args

from msgspec.structs import replace

from btpf.cell import Capacity, Cell, Curve, SohBasis
from btpf.checkups.counting import Relabelled
from btpf.checkups.reporting import CheckupStanding
from btpf.definition import Definition, Definitions
from btpf.events import (
    AlertAction,
    Edit,
    End,
    Event,
    GroupComparison,
    Registration,
    Remark,
    Samples,
    Sources,
)
from btpf.observer import Observation, Observer
from btpf.ordering import Admitted, Outcome, Overlap, Refused, Skipped
from btpf.packing import clone
from btpf.prediction import Predictor
from btpf.protocols import Protocols, ProtocolSettings
from btpf.results import (
    CellStatus,
    Checkup,
    Cycle,
    LiveError,
    Notice,
    Prediction,
    Pulse,
    Result,
    SlowCurve,
)
from btpf.segmentation.segmenter import StepSamples
from btpf.segmentation.settings import SegmentationSettings
from stream_app.alerts import rules_for
from stream_app.alerts.beside import AlertsBeside
from stream_app.alerts.checkups import rules_in_storage
from stream_app.alerts.rule import BaseRule, GroupStanding, SampleLimits
from stream_app.evidence import evidence_of_checkups, evidence_of_cycle
from stream_app.notices import dead_letter, notice_of, notice_of_action
from stream_app.observed import Observed
from stream_app.rows import cut_at_alerts, note_last_row, readings_of, sample_alert
from stream_app.settings import ProcessingSettings
from stream_app.state import CellState
from stream_app.status import present_of, status_of

_MOST_FAULTY_ROWS: Final = 16
"""With more in one event, its further rows are not tried one by one."""

_log = logging.getLogger(__name__)


class _CellSettings(NamedTuple):
    segmentation: SegmentationSettings
    soh_basis: SohBasis
    predictor: Predictor
    rules: tuple[BaseRule, ...]


class _Fault(NamedTuple):
    """The rows of an event, from `start` to before `stop`, that could not be processed."""

    start: int
    stop: int
    error: Exception


def _in_runs(faults: list[_Fault]) -> list[_Fault]:
    runs = faults[:1]
    for fault in faults[1:]:
        runs[-1:] = [runs[-1]._replace(stop=fault.stop)] if runs[-1].stop == fault.start else [runs[-1], fault]
    return runs


class Processor:
    """Every method leaves the state that it is given as it was."""

    def __init__(
        self,
        processing: ProcessingSettings | None = None,
        segmentation: SegmentationSettings | None = None,
        rules: Sequence[BaseRule] = (),
        protocols: Sequence[ProtocolSettings] = (),
    ) -> None:
        self._settings = processing or ProcessingSettings()
        scoped = Protocols(segmentation or SegmentationSettings(), self._settings.soh_basis, protocols)
        predictors = {basis: Predictor(basis, self._settings.keep_cycles) for basis in get_args(SohBasis)}
        self._by_cell_id = any(table.cell is not None for table in (*rules, *protocols))

        @lru_cache(maxsize=2**17)
        def settings_for(cell_id: str, rig: str, chemistry: str) -> _CellSettings:
            cell = Cell(cell_id, rig, chemistry=chemistry)
            basis = scoped.soh_basis_for(cell)
            return _CellSettings(scoped.segmentation_for(cell), basis, predictors[basis], rules_for(cell, rules))

        self._settings_for = settings_for

    def fingerprint(self, cell: Cell) -> str:
        """A digest of every setting that shapes this cell's results. Alert rules only act from now on."""
        own = self._for(cell)
        changed = own.segmentation.model_dump_json(exclude_defaults=True)
        others = self._settings.model_dump(exclude={"soh_basis", "keep_cycles"}, exclude_defaults=True) or ""
        return sha256(f"{changed} {own.soh_basis} {self._settings.keep_cycles}{others}".encode()).hexdigest()[:16]

    def process(
        self, state: CellState | None, event: Event, definitions: Definitions, seen: list[Observed] | None = None
    ) -> tuple[CellState, list[Result]]:
        """Take in one event. A repeat gives no results. `seen` gains all that `follow_again` would need.

        An event that raises becomes a dead letter and changes nothing else. Of samples, only the rows at fault do.
        """
        state = state or CellState(Observer(Cell(event.cell_id)))
        if isinstance(event, Sources) and event.names and (own := self._for(state.cell).segmentation).checkup_files:
            state = replace(state, observer=clone(state.observer))
            state.observer.checkups.take_names(event.names, own)
        if isinstance(event, Sources | Edit):  # these shape what the processor is given, and give no results
            return state, []
        ordering = clone(state.ordering)
        outcomes = ordering.admit(event)
        state, results = replace(state, ordering=ordering), list[Result]()
        for outcome in outcomes:
            state = self._settle(state, outcome, definitions, results, [] if seen is None else seen)
        if outcomes:
            results.append(self.status(state))
        return state, results

    def guard(self, state: CellState, samples: Samples) -> tuple[CellState, list[Result]]:
        """Check live rows that the cell's results leave out against the rules on voltage and temperature."""
        if samples.replayed or not samples.notify:
            return state, []
        state = replace(state, alerts=clone(state.alerts), beside=(beside := clone(state.beside) or AlertsBeside()))
        alerts = list(beside.check(samples, state.alerts, self._for(state.cell).rules, present_of(state)))
        return state, [*alerts, self.status(state)] if alerts else []

    def follow_again(self, state: CellState, seen: Iterable[Observed], definitions: Definitions) -> list[Result]:
        """Predict and weigh from what `process` has seen, with no samples. Unlike the others, it changes `state`."""
        results: list[Result] = []
        for state.observer.cell, item in seen:
            applying, predictor = definitions.for_cell(state.cell), self._for(state.cell).predictor
            if item is None:
                results += self._weigh(state, predictor.on_end(state.method, state.cell, applying))
            else:
                results += self._follow(state, item, applying)
        return results

    def rules_for(self, cell: Cell) -> Sequence[BaseRule]:
        return self._for(cell).rules

    def segmentation_for(self, cell: Cell) -> SegmentationSettings:
        return self._for(cell).segmentation

    def status(self, state: CellState) -> CellStatus:
        own = self._for(state.cell)
        return status_of(state, own.rules, own.segmentation.has_rpt_rule)

    def sample_limits(self, state: CellState) -> SampleLimits:
        """Within what limits the cell's next samples can fire no alert."""
        own = self._for(state.cell)
        limits = state.alerts.sample_limits(own.rules)
        return limits._replace(rest_current_a=own.segmentation.rest_current_a, max_gap_s=own.segmentation.max_gap_s)

    def take_over(self, rebuilt: CellState, old: CellState) -> tuple[CellState, list[Result]]:
        """A rebuilt cell replaces the old: what people were told and did carries over, and they hear what changed."""
        state, told = replace(rebuilt, alerts=clone(rebuilt.alerts), beside=clone(old.beside)), clone(old.alerts)
        if state.beside:
            state.beside.hand_over(state.ordering.samples_source, told)
            state.beside.count_as_told(state.alerts.firing, told)
        alerts = state.alerts.take_over(told, present_of(state))
        return state, [*(replace(alert, record_only=True) for alert in alerts), self.status(state)]

    def silence_limits_s(self, state: CellState) -> list[float]:
        """After how long without data the cell would raise an alert."""
        armed = state.alerts.armed_for_silence(self._silence_rules(state)) if state.is_live else []
        return sorted(rule.after_s for rule in armed)

    def silent(self, state: CellState, silent_for_s: float) -> tuple[CellState, list[Result]]:
        """The runtime has heard nothing of the cell for this long."""
        if not state.is_live:
            return state, []
        state = replace(state, alerts=clone(state.alerts))
        alerts = state.alerts.fall_silent(silent_for_s, self._silence_rules(state), present_of(state))
        return state, [*alerts, self.status(state)] if alerts else []

    def lift_silences(self, state: CellState, unix_time_s: float) -> tuple[CellState, list[Result]]:
        """End the silences that have run out by this time of the wall clock, and tell of what still fires."""
        state = replace(state, alerts=clone(state.alerts))
        return state, [*state.alerts.lift_silences(present_of(state), unix_time_s), self.status(state)]

    def _settle(
        self, state: CellState, outcome: Outcome, definitions: Definitions, results: list[Result], seen: list[Observed]
    ) -> CellState:
        if isinstance(outcome, Refused):
            results.append(dead_letter(outcome.event, outcome.reason))
            return state
        if isinstance(outcome, Overlap):
            message = f"{outcome.source or 'a source'} begins before the latest sample; rows up to that were skipped"
            cycle, time_s = present_of(state).cycle, outcome.unix_time_s
            results.append(
                Notice(cell_id=state.cell.cell_id, time_s=time_s, cycle=cycle, kind="overlap", message=message)
            )
            return state
        if isinstance(outcome, Skipped):
            state, alerts = self.guard(state, outcome.samples)
            results += alerts[:-1]  # without the status
            return state
        faults: list[_Fault] = []
        state = self._admit(state, outcome, definitions, results, seen, faults)
        for start, stop, error in _in_runs(faults):
            event = outcome.event
            part = event.rows(start, stop) if isinstance(event, Samples) and stop - start < event.size else event
            _log.error("An event of cell %r could not be processed, and is set aside", part.cell_id, exc_info=error)
            results.append(dead_letter(part, f"processing failed: {type(error).__name__}: {error}"))
        return state

    def _admit(
        self,
        state: CellState,
        outcome: Admitted,
        definitions: Definitions,
        results: list[Result],
        seen: list[Observed],
        faults: list[_Fault],
        start: int = 0,
    ) -> CellState:
        """Apply an event. Samples that raise are halved until the rows at fault are found, and only those are lost."""
        changed, seen_before = _changeable(state), len(seen)
        try:
            results += list(self._apply(changed, outcome, definitions, seen))
        except Exception as error:
            del seen[seen_before:]
            event = outcome.event
            if isinstance(event, Samples) and (half := event.size // 2) and len(faults) < _MOST_FAULTY_ROWS:
                first, second = outcome._replace(event=event.rows(0, half)), Admitted(event.rows(half))
                state = self._admit(state, first, definitions, results, seen, faults, start)
                return self._admit(state, second, definitions, results, seen, faults, start + half)
            faults.append(_Fault(start, start + event.size, error))
            state.ordering.count_as_lost(outcome.event)
            if isinstance(outcome.event, Samples):
                state = _changeable(state)
                state.observer.segmenter.cleaner.missing += outcome.missing + outcome.event.size
                for change in state.alerts.changes_in(outcome.event, self._for(state.cell).rules):  # alarms go on
                    results += sample_alert(state, outcome.event, change)
            return state
        return changed

    def _apply(
        self, state: CellState, admitted: Admitted, definitions: Definitions, seen: list[Observed]
    ) -> Iterator[Result]:
        event, summary = admitted.event, state.summary
        if isinstance(event, AlertAction):
            yield from state.alerts.act(event, present_of(state))
            for beside in (state.beside or AlertsBeside()).sources.values():
                beside.alerts.act(event, present_of(state))
            yield notice_of_action(event, state)
            return
        if isinstance(event, Remark):
            yield notice_of(event, state)
            return
        if isinstance(event, GroupComparison):
            now = present_of(state)
            standing = GroupStanding(time_s=now.time_s, **event.model_dump(include=set(GroupStanding._fields)))
            yield from state.alerts.weigh(standing, self._for(state.cell).rules, now)
            return
        ends_test = isinstance(event, End) and event.of == "test"
        is_data = not isinstance(event, Registration | End)
        if is_data:
            summary.replayed, summary.notify = event.replayed, event.notify
        summary.ended = ends_test or (summary.ended and not is_data)
        applying, own = definitions.for_cell(state.cell), self._for(state.cell)
        if state.beside:
            state.beside.hand_over(event.source if isinstance(event, Samples) else None, state.alerts)
            yield from state.beside.retire(state.alerts, present_of(state), ends_test)
        if state.alerts.firing and is_data:
            yield from state.alerts.retire(
                [*own.rules, *self._silence_rules(state)], [one.id for one in applying], present_of(state)
            )
        if state.alerts.firing and ends_test:
            yield from state.alerts.end_silence("The test has ended", present_of(state))

        method, missing = state.method, admitted.missing
        for part, changes in cut_at_alerts(state, event, own.rules):
            for item in state.observer.observe(part, missing, own.segmentation, own.soh_basis):
                if isinstance(item, Curve | Capacity) and state.method is method:
                    state.method = clone(method)  # only now, since most events finish no curve
                if not isinstance(item, StepSamples):
                    seen.append(Observed(state.cell, item))
                yield from self._follow(state, item, applying)
            missing = 0
            for change in changes:
                assert isinstance(event, Samples)
                yield from sample_alert(state, event, change)
        if isinstance(event, Samples):
            note_last_row(state, event)
        if state.alerts.silenced_until_s:
            yield from state.alerts.lift_silences(present_of(state))
        if ends_test:
            state.method = clone(state.method)
            seen.append(Observed(state.cell, None))
            yield from self._weigh(state, own.predictor.on_end(state.method, state.cell, applying))

        applying = definitions.for_cell(state.cell)  # a registration may have changed them
        ids = tuple(definition.id for definition in applying)
        if state.method is not method or ids != summary.definitions or not isinstance(event, Samples):
            summary.definitions = ids
            summary.no_prediction = own.predictor.no_prediction(state.method, state.cell, applying)

    def _follow(self, state: CellState, item: Observation, definitions: Sequence[Definition]) -> Iterator[Result]:
        """The results of one thing observed, each followed by the alerts that it raises."""
        cell, alerts, own = state.cell, state.alerts, self._for(state.cell)
        results: Sequence[Result]
        if isinstance(item, StepSamples):
            if alerts.firing:
                back = present_of(state)._replace(cycle=item.cycle, time_s=float(item.time_s[0]))
                yield from alerts.end_silence("Data is coming again", back)
            yield from readings_of(state, item, self._settings)
            return
        if isinstance(item, CheckupStanding):
            for evidence in evidence_of_checkups(state.summary, item):
                yield from alerts.weigh(evidence, own.rules, present_of(state))
            return
        if isinstance(item, Relabelled | Checkup | SlowCurve | Pulse):
            yield item.cycle if isinstance(item, Relabelled) else item
            return
        if isinstance(item, Curve):
            results = own.predictor.on_curve(state.method, cell, item, definitions)
        elif isinstance(item, Capacity):
            results = own.predictor.on_capacity(state.method, cell, item, definitions)
        else:
            results = [item]
        yield from self._weigh(state, results)

    def _weigh(self, state: CellState, results: Sequence[Result]) -> Iterator[Result]:
        cell, alerts, summary, own, now = (
            state.cell,
            state.alerts,
            state.summary,
            self._for(state.cell),
            present_of(state),
        )
        for result in results:
            yield result
            summary.gaps += isinstance(result, Notice) and result.kind == "gap"
            if isinstance(result, Cycle | Prediction) and (health := summary.note(result)):
                yield from alerts.weigh(health, own.rules, now)
            if isinstance(result, Cycle | Prediction | LiveError) and not cell.excludes(result.cycle):
                for evidence in evidence_of_cycle(summary, result) if isinstance(result, Cycle) else [result]:
                    yield from alerts.weigh(evidence, own.rules, now)

    def _silence_rules(self, state: CellState) -> Sequence[BaseRule]:
        """No data is expected of a cell in storage until its next check-up is overdue."""
        rules, standing = self._for(state.cell).rules, state.summary.checkups
        return rules_in_storage(rules, standing, present_of(state).time_s) if standing.phase == "storage" else rules

    def _for(self, cell: Cell) -> _CellSettings:
        return self._settings_for(cell.cell_id if self._by_cell_id else "", cell.rig, cell.chemistry)


def _changeable(state: CellState) -> CellState:
    observer, alerts, summary = clone(state.observer), clone(state.alerts), clone(state.summary)
    return replace(state, observer=observer, alerts=alerts, summary=summary, beside=clone(state.beside))
