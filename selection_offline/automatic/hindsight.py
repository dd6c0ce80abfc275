"""A campaign's forecaster, judged as it will be used: on what was known at earlier moments of that campaign."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean, median
from typing import Final, NamedTuple

import numpy as np

from btpf.method.campaign.candidates import end_by_law
from btpf.method.campaign.model import Reference, with_forecasts
from btpf.packing import Floats
from selection_offline.automatic.campaign import Member, StoredCampaign

SHARES_FINISHED: Final = (1 / 3, 2 / 3)
"""The earlier moments: when these shares of the cells that have finished by now had done so."""
FARTHEST_LAW: Final = 20.0
"""A baseline that never meets the limit counts as doing so at this many times the cell's age."""
CAMPAIGN: Final = "the campaign"
USUAL_LIFE: Final = "the usual life of the finished cells"
LAWS: Final = {"a straight trend": 1.0, "the square root of age": 0.5}


class Said(NamedTuple):
    """What each contender said of one running cell at one moment."""

    member: Member
    lives: dict[str, float]


@dataclass(frozen=True)
class Hindsight:
    said: Sequence[Said]

    @property
    def finished_since(self) -> int:
        return len({one.member.place for one in self.said if one.member.life})

    def errors(self, name: str, *, with_running: bool = False) -> Floats:
        """The relative error on each cell that has finished since.

        Those are the short-lived, and flatter whatever says that the end is near. So `with_running` adds the others,
        each with as much error as is certain by now: by how far it has outlived what was said.
        """
        by_cell = defaultdict(list)
        for member, lives in self.said:
            if member.life:
                by_cell[member.place].append(abs(lives[name] / member.life - 1))
            elif with_running:
                by_cell[member.place].append(max(0.0, 1 - lives[name] / float(member.fade.ages[-1])))
        return np.array([fmean(errors) for errors in by_cell.values()])

    @property
    def mean_absolute_error(self) -> float | None:
        errors = [abs(lives[CAMPAIGN] - member.life) for member, lives in self.said if member.life]
        return round(fmean(errors), 4) if errors else None


def look_back(campaign: StoredCampaign) -> Hindsight:
    ends = {
        one.place: float(np.interp(one.life, one.fade.ages, times))
        for one, times in zip(campaign.members, campaign.timelines, strict=True)
        if one.life and one.reference
    }
    ordered = sorted(ends.values())
    moments = {ordered[math.ceil(share * len(ordered)) - 1] for share in SHARES_FINISHED} - {ordered[-1]}
    return Hindsight([said for moment in sorted(moments) for said in _said_at(campaign, ends, moment)])


def _said_at(campaign: StoredCampaign, ends: dict[int, float], moment: float) -> Iterator[Said]:
    then: list[tuple[Member, Reference]] = []
    for member, times in zip(campaign.members, campaign.timelines, strict=True):
        has_finished = ends.get(member.place, math.inf) <= moment
        count = int(times.searchsorted(moment, "right"))
        if reference := member.reference if has_finished else member.when_running(count):
            then.append((member, reference))
    _, forecasts = with_forecasts(campaign.end_of_life, [reference for _, reference in then])
    finished = [reference for _, reference in then if reference.finished]
    for member, reference in then:
        if member.place in forecasts:
            lives = baselines(reference, finished, campaign.end_of_life)
            yield Said(member, {CAMPAIGN: forecasts[member.place].value, **lives})


def baselines(cell: Reference, finished: Sequence[Reference], end_of_life: float) -> dict[str, float]:
    """What a lab would say of a running cell without a model. Finished replicates give the usual life, if any."""
    replicates = [one for one in finished if cell.group and one.group == cell.group] or finished
    ages, headroom, age = np.array(cell.ages), np.array(cell.sohs) - end_of_life, cell.ages[-1]
    by_law = {
        name: min(end_by_law(ages, headroom, power) or math.inf, FARTHEST_LAW * age) for name, power in LAWS.items()
    }
    return {USUAL_LIFE: max(age, median(one.life for one in replicates)), **by_law}
