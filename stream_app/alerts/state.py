"""One cell's alerts: persistence, firing once, resolving, acknowledgements and silences."""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import Final, NamedTuple

import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace

from btpf.cell import Cell
from btpf.events import AlertAction, Samples
from btpf.results import OWN_TREND, Alert, FiringAlert, SilencedRule
from stream_app.alerts.channel import SilentRule
from stream_app.alerts.rule import BaseRule, Check, Coverage, Evidence, SampleChecks, SampleLimits
from stream_app.alerts.samples import SampleClock

_DAY_S: Final = 86_400.0
_LONGEST_SILENCE_S: Final = 100_000 * 3600.0


class Occasion(NamedTuple):
    """The cell, cycle and time that an alert is about, and whether people are to be told."""

    cell: Cell
    cycle: int
    time_s: float
    notify: bool
    has_clock: bool = False


class SampleChange(NamedTuple):
    """A rule fires or resolves at a row."""

    row: int
    rule: BaseRule
    value: float


class Streak(Struct, frozen=True):
    """Checks in a row that speak for a change. A second check of one cycle replaces the first."""

    cycle: int = -1
    length: int = 0
    length_before: int = 0
    time_s: float = math.inf


class Firing(Struct, frozen=True):
    alert: FiringAlert
    kind: str
    subject: str
    notified: bool


class Silence(Struct, frozen=True):
    """When a silence was asked for, on both clocks."""

    cell_time_s: float
    """0 if the cell had no data yet."""
    until_unix_time_s: float


class RuleState(Struct):
    """One rule's state for one cell."""

    memory: list[float] = []
    streaks: dict[str, Streak] = {}


class AlertState(Struct):
    count: int = 0
    latches: dict[str, RuleState] = {}
    firing: dict[str, Firing] = {}
    silenced_until_s: dict[str, float] = {}
    """By rule, with "" for every rule, on the cell's own clock."""
    silences: dict[str, Silence] = {}
    clock: SampleClock = field(default_factory=SampleClock)

    def shown(self, now: Occasion) -> tuple[FiringAlert, ...]:
        return tuple(replace(one.alert, silenced=self._silenced(name, now)) for name, one in self.firing.items())

    def silences_in_force(self, now: Occasion) -> tuple[SilencedRule, ...]:
        ends_s = {
            key: self.silences[key].until_unix_time_s if key in self.silences else math.inf
            for key in self.silenced_until_s
            if self._holds_silence(key, now)
        }
        return tuple(SilencedRule(key, end_s if math.isfinite(end_s) else None) for key, end_s in ends_s.items())

    def unchecked(self, rules: Sequence[BaseRule], coverage: Coverage) -> tuple[str, ...]:
        """A sentence for each reason why some rules cannot be checked."""
        names: dict[str, list[str]] = {}
        for rule in rules:
            if reason := rule.why_unchecked(coverage, self._memory(rule)):
                names.setdefault(reason, []).append(rule.title)
        return tuple(f"{', '.join(titles)} cannot be checked: {reason}" for reason, titles in names.items())

    def sample_limits(self, rules: Sequence[BaseRule]) -> SampleLimits:
        limits = SampleLimits()
        for rule in rules:
            if rule.kind == "silent" and rule.title in self.firing:
                limits = limits._replace(pressing=True)
            elif rule.watches_samples and rule.title not in self.firing:
                limits = rule.narrow(limits, self._memory(rule))
                if (kept := self.latches.get(rule.title)) is not None and kept.streaks:
                    limits = limits._replace(pressing=True)
        return limits

    def weigh(self, evidence: Evidence, rules: Sequence[BaseRule], now: Occasion) -> Iterator[Alert]:
        for rule in rules:
            if rule.watches_samples:
                continue
            kept = self.latches.get(rule.title) or RuleState()
            check = rule.check(evidence, kept.memory)
            if check is not None or kept.memory:
                self.latches[rule.title] = kept
            firing = self.firing.get(rule.title)
            if check is None or (firing is not None and firing.subject != check.subject):
                continue
            streak = kept.streaks.get(check.subject, Streak())
            # By the time too, so that one wrong cycle number does not make all that follows look old.
            if evidence.cycle < streak.cycle and evidence.time_s <= streak.time_s:
                continue
            before = streak.length_before if evidence.cycle == streak.cycle else streak.length
            length = before + 1 if (check.clear if firing else check.holds) else 0
            if length >= (1 if check.decisive else rule.persistence):
                yield self._flip(rule, check, now._replace(cycle=evidence.cycle, time_s=evidence.time_s))
                length = before = 0
            kept.streaks[check.subject] = Streak(evidence.cycle, length, before, evidence.time_s)

    def changes_in(self, samples: Samples, rules: Sequence[BaseRule]) -> list[SampleChange]:
        """Where rules fire or resolve in these samples, in order. Each must then be given to `change`."""
        raw = self.clock.read(samples)
        changes = [
            SampleChange(int(checks.rows[place]), rule, float(checks.values[place]))
            for rule in rules
            if rule.watches_samples and (checks := rule.check_samples(raw, self._state_of(rule).memory)) is not None
            for place in self._flips(rule, checks)
        ]
        return sorted(changes, key=lambda change: change.row)

    def change(self, change: SampleChange, occasion: Occasion) -> Alert:
        return self._flip(change.rule, Check(change.value, True, True), occasion)

    def take_over(self, old: "AlertState", now: Occasion) -> list[Alert]:
        """After a rebuild: keep what people were told and did, and give the alerts that say what has changed."""
        self.count = max(self.count, old.count)
        self.silenced_until_s, self.silences = dict(old.silenced_until_s), dict(old.silences)
        alerts, rebuilt = [], dict(self.firing)
        for name, firing in old.firing.items():
            if name in rebuilt:
                shown = replace(rebuilt[name].alert, acknowledged=firing.alert.acknowledged)
                self.firing[name] = replace(rebuilt[name], alert=shown, notified=firing.notified)
                continue
            self.firing[name] = firing
            streaks = self.latches[name].streaks if name in self.latches else {}
            # A campaign that is learnt again speaks only from now on, which is too short for a rule's persistence.
            if subject := _successor(firing.subject, [one for one, streak in streaks.items() if streak.length]):
                self.firing[name] = replace(firing, subject=subject)
                del streaks[subject]
            elif firing.kind not in ("silent", "stray"):  # the cell's own data does not bring these back
                alerts.append(self._resolve(name, "The corrected history no longer shows this", None, now))
        for name, firing in rebuilt.items():
            if name not in old.firing:
                notify = now.notify and not self._silenced(name, now)
                self.firing[name] = replace(firing, notified=notify)
                alerts.append(self._alert(firing.alert, firing.alert.message, None, now._replace(notify=notify)))
        return alerts

    def fall_silent(self, silent_for_s: float, rules: Sequence[BaseRule], last_data: Occasion) -> list[Alert]:
        due = [rule for rule in self.armed_for_silence(rules) if rule.after_s <= silent_for_s]
        return [
            self._flip(
                rule, Check(rule.after_s, True, False), last_data._replace(time_s=last_data.time_s + rule.after_s)
            )
            for rule in due
        ]

    def armed_for_silence(self, rules: Sequence[BaseRule]) -> list[SilentRule]:
        return [rule for rule in rules if isinstance(rule, SilentRule) and rule.title not in self.firing]

    def end_silence(self, why: str, occasion: Occasion) -> list[Alert]:
        silent = [name for name, firing in self.firing.items() if firing.kind == "silent"]
        return [self._resolve(name, why, None, occasion) for name in silent]

    def retire(self, rules: Sequence[BaseRule], definitions: Collection[str], occasion: Occasion) -> Iterator[Alert]:
        """Resolve what can no longer resolve by itself."""
        kinds = {rule.title: rule.kind for rule in rules}
        for name, firing in list(self.firing.items()):
            if kinds.get(name) != firing.kind:
                self.latches.pop(name, None)
                yield self._resolve(name, "The rule no longer applies", None, occasion)
            elif firing.subject and firing.subject not in (*definitions, OWN_TREND):
                if firing.kind == "life" and (subject := _successor(firing.subject, definitions)):
                    self.firing[name] = replace(firing, subject=subject)
                else:
                    yield self._resolve(name, f"{firing.subject} is no longer in use", None, occasion)

    def act(self, action: AlertAction, now: Occasion) -> list[Alert]:
        """Acknowledge, silence or end a silence. Gives the alerts that people must then be told of."""
        if action.action in ("acknowledge", "unacknowledge"):
            seen = action.action == "acknowledge"
            for name, firing in self.firing.items():
                if action.rule in (None, name):
                    self.firing[name] = replace(firing, alert=replace(firing.alert, acknowledged=seen))
        elif action.action == "unsilence":
            return self._lift([key for key in self.silenced_until_s if action.rule in (None, key)], now)
        else:
            # A cycler's clock may be hours off, or absent, so a silence is counted on from the cell's latest time.
            until_s = math.inf if action.until_unix_time_s is None else action.until_unix_time_s
            is_quiet = any(firing.kind == "silent" for firing in self.firing.values())
            has_fallen_behind = is_quiet and now.has_clock and 0 < action.unix_time_s - now.time_s < 30 * _DAY_S
            start_s = action.unix_time_s if has_fallen_behind else now.time_s
            self.silenced_until_s[action.rule or ""] = start_s + until_s - action.unix_time_s
            self.silences[action.rule or ""] = Silence(now.time_s, until_s)
        return []

    def silence_ends_s(self) -> list[float]:
        """The Unix times at which the silences run out, for the runtime to call `lift_silences` then."""
        return sorted(filter(math.isfinite, (one.until_unix_time_s for one in self.silences.values())))

    def lift_silences(self, now: Occasion, unix_time_s: float = -math.inf) -> list[Alert]:
        """End the silences that have run out, by the cell's own clock or by the wall clock. Gives what still fires."""
        by_wall_clock = {key for key, one in self.silences.items() if one.until_unix_time_s <= unix_time_s}
        over = [key for key in self.silenced_until_s if key in by_wall_clock or not self._holds_silence(key, now)]
        return self._lift(over, now)

    def _lift(self, keys: Sequence[str], now: Occasion) -> list[Alert]:
        """Whoever was told of an alert before and has acknowledged it needs no reminder."""
        ends_s = {key: self.silenced_until_s.pop(key) for key in keys}
        self.silences = {key: one for key, one in self.silences.items() if key not in ends_s}
        alerts = []
        for name, firing in self.firing.items():
            end_s = max((ends_s[key] for key in ("", name) if key in ends_s), default=None)
            if end_s is None or not now.notify or self._silenced(name, now):
                continue
            if not firing.notified or (firing.alert.since_s < end_s and not firing.alert.acknowledged):
                self.firing[name] = replace(firing, notified=True)
                message = f"{firing.alert.message} (still firing, and its silence has ended)"
                alerts.append(self._alert(firing.alert, message, None, now))
        return alerts

    def _memory(self, rule: BaseRule) -> list[float]:
        return [] if (kept := self.latches.get(rule.title)) is None else kept.memory

    def _state_of(self, rule: BaseRule) -> RuleState:
        return self.latches.get(rule.title) or self.latches.setdefault(rule.title, RuleState())

    def _flips(self, rule: BaseRule, checks: SampleChecks) -> Iterator[int]:
        """The places at which the rule fires or resolves."""
        kept, firing, start = self._state_of(rule), rule.title in self.firing, 0
        while start < len(checks.rows):
            speaks = (checks.clear if firing else checks.holds)[start:]
            carried = kept.streaks.pop("", Streak()).length
            if not speaks.any():
                return
            places = np.arange(len(speaks))
            lengths = places - np.maximum.accumulate(np.where(speaks, -1 - carried, places))
            if not (enough := lengths >= rule.persistence).any():
                if lengths[-1]:
                    kept.streaks[""] = Streak(length=int(lengths[-1]))
                return
            start += int(enough.argmax()) + 1
            firing = not firing
            yield start - 1

    def _flip(self, rule: BaseRule, check: Check, occasion: Occasion) -> Alert:
        message = rule.describe(check.value, check.what)
        if rule.title in self.firing:
            return self._resolve(rule.title, message, check.value, occasion)
        alert = FiringAlert(rule.title, rule.severity, occasion.time_s, message)
        notify = occasion.notify and not self._silenced(rule.title, occasion)
        self.firing[rule.title] = Firing(alert, rule.kind, check.subject, notify)
        return self._alert(alert, message, check.value, occasion._replace(notify=notify))

    def _resolve(self, name: str, message: str, value: float | None, occasion: Occasion) -> Alert:
        # Whoever was told of the alert is told of its end, and nobody else.
        firing = self.firing.pop(name)
        time_s = max(occasion.time_s, firing.alert.since_s)
        return self._alert(firing.alert, message, value, occasion._replace(time_s=time_s, notify=firing.notified))

    def _alert(self, alert: FiringAlert, message: str, value: float | None, occasion: Occasion) -> Alert:
        self.count += 1
        return Alert(
            cell_id=occasion.cell.cell_id,
            time_s=occasion.time_s,
            number=self.count,
            cycle=occasion.cycle,
            rule=alert.rule,
            severity=alert.severity,
            state="firing" if alert.rule in self.firing else "resolved",
            message=message,
            value=value,
            rig=occasion.cell.rig,
            channel=occasion.cell.channel,
            chemistry=occasion.cell.chemistry,
            notify=occasion.notify,
            owner=occasion.cell.labels.get("owner", ""),
        )

    def _silenced(self, name: str, now: Occasion) -> bool:
        return any(self._holds_silence(key, now) for key in ("", name) if key in self.silenced_until_s)

    def _holds_silence(self, key: str, now: Occasion) -> bool:
        """In doubt, it is over."""
        until_s, asked = self.silenced_until_s[key], self.silences.get(key)
        if until_s == math.inf:
            return True
        if asked is None:  # of the first release, which could set a Unix time for a cell that has none
            return 0 < until_s - now.time_s <= _LONGEST_SILENCE_S
        if not asked.cell_time_s and now.has_clock:
            length_s = until_s
            return 0 < asked.until_unix_time_s - now.time_s <= length_s + _DAY_S
        return asked.cell_time_s - _DAY_S <= now.time_s < until_s


def _successor(subject: str, definitions: Collection[str]) -> str | None:
    """The definition that has taken this one's place: its id has the same recipe and another hash."""
    recipe = subject.rpartition("-")[0]
    return next((one for one in definitions if recipe and one != subject and one.rpartition("-")[0] == recipe), None)
