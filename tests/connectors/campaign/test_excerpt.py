"""A life from the deciding cycles alone is the life from all of them."""

from contextlib import closing

import numpy as np
import pytest
from msgspec.structs import replace

from connectors.campaign.excerpt import deciding_cycles
from connectors.campaign.fades import measured_fade
from connectors.campaign.lives import life_from_fade, life_of
from connectors.store import open_store
from tests.dashboards.page.stores import cycle, status, write


def test_the_excerpt_gives_the_life_of_the_whole_test(tmp_path):
    random, cells, items = np.random.default_rng(1), [], []
    for place in range(120):
        numbers = np.arange(1, random.integers(110, 300)) * random.choice([1, 1, 1, 12])
        noise = random.normal(0, random.choice([0, 0.002, 0.012]), len(numbers))
        sohs = 1 - random.uniform(0.12, 0.35) * numbers / numbers[-1] + noise
        for start in random.integers(0, len(sohs), random.integers(0, 4)):  # cold spells, and recoveries after a rest
            sohs[start : start + random.integers(1, 9)] += random.choice([-0.15, 0.08])
        state = {"activity": random.choice(["ended", "charge"]).item(), "soh_measured": sohs[-1].item()}
        cells.append(status(f"c{place}", cycle=numbers[-1].item(), **state))
        for number, soh in zip(numbers.tolist(), sohs.tolist(), strict=True):
            items.append(replace(cycle(f"c{place}", number, soh), rpt=1 if place % 5 == 0 == number % 25 else None))
    with closing(open_store(write(tmp_path / "lab.db", *cells, *items))) as connection:
        for cell in cells:
            whole, quick = life_from_fade(connection, cell, measured_fade(connection, cell)), life_of(connection, cell)
            assert (quick.known, quick.text, quick.age) == (whole.known, whole.text, whole.age), cell.cell_id
            assert (quick.days and quick.days.value) == pytest.approx(whole.days and whole.days.value)
        excerpts = [deciding_cycles(connection, cell, 0.8) for cell in cells]
    assert sum(one is not None and len(one) < 60 for one in excerpts) > 60
