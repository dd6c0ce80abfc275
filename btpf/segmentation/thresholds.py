"""Every threshold of the segmenter, with its unit in its name and its reason beside it.

A SHARE runs from 0 to 1, and a RATIO is how many times one quantity is another.
"""

from typing import Final

# What an instrument can read.
LARGEST_READING: Final = 1e6  # an overflow is reported as 9.9e37 and the like
HOTTEST_C: Final = 1500.0  # an unplugged thermocouple reads thousands of degrees
LEAST_FALL_TO_ZERO_V: Final = 0.3  # a cell that falls this far to exactly 0 V has lost its lead
LOST_LEAD_ROWS: Final = 3  # fewer rows without a voltage are glitches
RESPONSE_V: Final = 0.002  # a real change of current moves the voltage by at least this
CLEAR_MOVE_V: Final = 0.005  # more than noise, and than the last digit of a coarse log
LEAST_RESPONSE_SHARE: Final = 5e-5  # of the voltage: about what a cycler resolves
DENSE_S: Final = 2.0  # a current that is logged this often hides nothing that matters
FAR_RATIO: Final = 3.0  # more than jitter, rounding or an uneven log can explain
SURGE_RATIO: Final = 10.0  # another order of magnitude

# Rests and loads.
REST_SHARE_OF_PEAK: Final = 0.005  # a current sensor's offset stays below this
NOISE_SHARE_OF_PEAK: Final = 0.02  # and its single readings below this
FASTEST_REST_C_RATE: Final = 1 / 150  # slow check-ups run at C/100 or faster
FASTEST_FULL_C_RATE: Final = 60.0  # a span of charge that the peak current crosses faster is only a pulse's
WINDOW_RATIO: Final = 1.2  # of the highest voltage to the lowest: the cell has then been through much of its window
STEADY_SHARE: Final = 0.02  # a cycler holds a set current, or a logging interval, to this
STEADY_ROWS: Final = 6  # noise seldom keeps its sign for so long
STEADY_MEAN_SHARE: Final = 0.9  # of a step's peak current: noise has a lower mean
LOAD_MOVE_V: Final = 0.02  # a step that moves the voltage this far in its direction is no offset
OFFSET_MOVE_V: Final = 0.1  # a cell that rests from the start of a test relaxes by less
FADING_SHARE: Final = 0.5  # of the current before: the tail of a CV hold falls no faster in a dense log
SLOW_CYCLE_SHARE: Final = 0.2  # of the capacity: a rest that moves so much across half the window is a load
LEAST_TICKS: Final = 1.5  # a coarse counter may tick once in a rest
RISE_SHARE: Final = 0.3  # a current that changes by more between two rows has jumped

# Single wrong values.
GLITCH_V: Final = 0.1  # a cell's voltage does not go this far and back by itself
GLITCH_UNIX_S: Final = 600.0  # a clock that is set moves by less
UNCHANGED_SHARE: Final = 0.1  # of a change of current: a row that has made less of it still shows the old current
MOST_CHANGE_RATIO: Final = 5.0  # the row after it then makes nearly all of the change
PULSE_DROP_SHARE: Final = 0.25  # of the voltage: no real pulse moves it further
LEAST_RESPONSE_PART: Final = 0.25  # of the move over two rows: a row with no current that shows so much is loaded
LONGEST_BURST_ROWS: Final = 10  # an absurd current that lasts longer is believed
NOTED_SPIKE_SHARE_OF_PEAK: Final = 0.1  # a smaller spike is noise in a rest, and gets no note

# Time, and the order of rows.
NEW_RUN_S: Final = 600.0  # a run's first row comes within this, so a test time below it may have started again
PROMPT_S: Final = 600.0  # a run that begins this soon after the last was started by the same schedule
LEAST_PAUSE_S: Final = 3600.0  # a shorter pause does not let a cell recover much
LONG_PAUSE_S: Final = 12 * 3600.0  # after this, the recovery shows in the capacity
SAME_PACE_RATIO: Final = 1.5  # intervals that differ by less belong to one logging rate
REST_PACE_RATIO: Final = 1.1  # a rest's last interval is no longer than its others
HOLE_RATIO: Final = 1.9  # times the interval before: there is room for a row
USUAL_INTERVAL_S: Final = 20.0  # assumed until the log shows a longer one
MOST_HELD_ROWS: Final = 1024  # bounds a cell's state; a page of a database holds fewer rows
FEW_HELD_ROWS: Final = 64  # so many are held however slowly they come
WAIT_RATIO: Final = 5.0  # times the jump: displaced rows have come by then
LONGEST_WAIT_S: Final = 2 * 3600.0  # results must not come later than this
STOPPED_S: Final = 6 * 3600.0  # after a longer jump that skips no cycle, the test was most likely stopped
MOST_LEARNT_FROM_A_JUMP_S: Final = 900.0  # one long jump does not make long intervals usual
MOST_HOLES: Final = 4  # bounds a cell's state
CLOCKS_AGREE_S: Final = 5.0  # a wall clock shows whole seconds, and lags a little
SAME_VOLTAGE_V: Final = 0.05  # two rows of one steady step lie closer
SAME_VOLTAGE_SHARE: Final = 0.05  # what a cell recovers besides, across a pause
WENT_BACK_SHARE: Final = 0.1  # of the voltage: more than a cell recovers, so the other half cycle ran unseen

# Capacity counters.
COARSEST_TICK_AH: Final = 0.011  # some cyclers count in hundredths of an ampere hour
TICK_EXACTNESS: Final = 1e-3  # in decades: a tick is a power of ten
TICKS_OF_A_STALL: Final = 3  # a coarse counter stands still for less
LEAST_TICK_SHARE: Final = 0.25  # of a tick: the current passes at least this between two
SLOWEST_UPDATE_S: Final = 10.0  # some cyclers update a counter less often than they log
FAST_GAIN_RATIO: Final = 1.5  # times what the current passed: the next row may show such a gain to be a glitch
COUNTER_TOLERANCE_SHARE: Final = 0.03  # a counter and a well-logged current agree to this

# Steps and CV holds.
SPRUNG_BACK_V: Final = 0.02  # more than a held voltage wanders
NEAR_END_SHARE: Final = 0.75  # of a step's charge: a voltage that goes back earlier follows a change of load
SAME_CURRENT_SHARE: Final = 0.998  # a constant current stays above this
CV_END_SHARE: Final = 0.97  # a hold is one only if the current has fallen below this
ALL_CV_SHARE: Final = 0.99  # of the charge: such a phase has no constant current to speak of
LEVELS_PER_HELD_LEVEL: Final = 500  # a held voltage may wander by 10 mV at 4.2 V
LATEST_RESISTANCE_S: Final = 300.0  # a later voltage shows the state of charge, and not the resistance

# Cycles.
PULSE_SHARE: Final = 0.05  # of the capacity: less, the other way, is a pulse and turns no cycle
UNDONE_SHARE: Final = 0.9  # of a pulse: one the other way that moves so much has cancelled it
LONGEST_PULSE_S: Final = 60.0  # no cell is emptied faster
LEAST_PULSES: Final = 6  # a phase of fewer steps is a multi-stage one
PULSED_BACK_SHARE: Final = 0.02  # of a phase's charge: regenerative pulses give back more
LIKELY_RETURN_SHARE: Final = 0.7  # a first discharge that gives back this much of its charge is likely to be over
SAME_START_SHARE: Final = 0.2  # of a phase's span of voltage: one that begins this near its start has begun again
MOST_SHARE_WITHOUT_VOLTAGE: Final = 0.05  # of the charge: beyond it, the energy and the curve are unknown
MOST_FIRST_EFFICIENCY: Final = 1.1  # a first cycle that gives back more did not start empty
WORTH_A_NOTE_SHARE: Final = 0.001  # of a phase's charge
LITHIATED_END_V: Final = 0.6  # graphite, silicon and hard carbon are filled below this
LITHIATED_MEAN_V: Final = 1.0  # and at a mean voltage below this
LITHIATED_SHARE_OF_TOP: Final = 0.35  # a capacitor's mean voltage is half its top voltage

# Whether a discharge measures the capacity.
SAME_CAPACITY_SHARE: Final = 0.97  # one cycle loses less
STILL_FULL_SHARE: Final = 0.85  # a window that is narrowed for good still counts as full if it keeps this much
AFTER_FORMATION_SHARE: Final = 0.7  # or this much, where the current rises too and only the steep end is left out
STEEP_END_SHARE: Final = 1 / 3  # of the window's voltage: little charge lies there
FASTER_RATIO: Final = 1.5  # ageing runs at least this much faster than formation
SLOWER_SHARE: Final = 0.8  # of the usual current: below it, a cell may give much more
LEAST_SHARE_OF_NOMINAL: Final = 0.5  # a first discharge that gives less is partial
LEAST_SPAN_SHARE: Final = 0.05  # of the voltage: no chemistry gives its whole capacity in less
RETURNED_ALL_SHARE: Final = 0.02  # a discharge this near its charge has ended, although the data breaks off
SAME_AS_CHARGE_SHARE: Final = 0.006  # a discharge this near a well-counted charge is right to 1 %
MOST_GAIN_RATIO: Final = 1.2  # no cell recovers more
MOST_RETURN_RATIO: Final = 1.1  # nor gives back more of its charge
MOST_UNCERTAIN_SHARE: Final = 0.009  # a capacity is given only if it is right to 1 %
MOST_UNLOGGED_SHARE: Final = 0.011  # this estimate errs high, since the voltage falls ever faster near the cut-off
SPARSE_SHARE: Final = 0.015  # of the charge, in the last row of a pulsed load: the end may lie anywhere in it
EMPTY_ROW_SHARE: Final = 1e-4  # of the charge: a last row with less says nothing of where the cut-off lies
AT_CUTOFF_V: Final = 0.01  # a cycler stops this near its limit
SAME_END_V: Final = 0.003  # and this near where it stopped before
SLACK_SHARE: Final = 0.01  # of a phase's span of voltage, by which it may miss a limit
SLACK_MOVES: Final = 2.5  # a sparse log stops short of a limit by a few of its own moves
