"""Stories that the random ones reach only once in thousands. A span is a first cycle, from 0, and how many follow."""

import pytest

from tests.rigwatch.stories.test_any_story import Story


@pytest.fixture
def story():
    story = Story()
    yield story
    story.teardown()


def export(story, part, first, length, with_temperature=False):
    story.export_a_part(run=0, part=part, first=first, length=length, with_temperature=with_temperature)


def correct_the_zone(story):
    story.change_the_settings(table={}, zone=True)


def test_parts_in_two_zones_are_both_used_with_an_undated_file_between(story):
    story.begin(dated=(True, False), spans=[(1, 0), (1, 1)])
    export(story, 1, 2, 2)
    correct_the_zone(story)
    story.change_the_cell_list(pick=1, name="Y"), story.change_the_cell_list(pick=0, name="Y")
    story.agrees_with_the_oracle()


def test_a_shorter_export_in_another_zone_is_no_new_test(story):
    story.begin(dated=(True,), spans=[(0, 4)])
    export(story, 2, 5, 0, with_temperature=True)
    story.rename(pick=0, to=1)
    export(story, 1, 0, 1)
    correct_the_zone(story)
    story.agrees_with_the_oracle()


@pytest.mark.parametrize("first", [1, 2, 3, 4])
def test_a_piece_in_another_zone_does_not_replace_the_longer_file_of_its_name(story, first):
    story.begin(dated=(True,), spans=[(0, 4)])
    export(story, 1, 5, 0)
    correct_the_zone(story)
    export(story, 1, first, 0)
    story.agrees_with_the_oracle()


def test_a_note_stays_with_its_rows_when_their_files_name_is_used_for_others(story):
    story.begin(dated=(True,), spans=[(5, 0)])
    export(story, 3, 5, 0, with_temperature=True)
    story.make_another_edit(pick=0, action="note on a cycle", at=0)
    export(story, 3, 3, 0)
    export(story, 1, 5, 0, with_temperature=True)
    story.agrees_with_the_oracle()


@pytest.mark.parametrize("action", ["note on a cycle", "exclude"])
@pytest.mark.parametrize("pick", [0, 1])
@pytest.mark.parametrize("merged_first", [True, False])
def test_an_edit_that_comes_back_finds_cycles_that_were_renumbered_while_it_was_undone(
    story, action, pick, merged_first
):
    story.begin(dated=(True, True), spans=[(0, 4), (0, 4)])
    story.make_another_edit(pick=pick, action=action, at=2)
    if merged_first:
        story.merge(pick=0, step=1), story.undo(pick=0), story.undo(pick=1), story.undo(pick=2)
    else:
        story.undo(pick=0), story.merge(pick=0, step=1), story.undo(pick=1)
    assert len(story.oracle.standing(action.split()[0])) == 1
    story.agrees_with_the_oracle()
