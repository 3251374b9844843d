"""What an operator's answers do to a stream, and the operator of backtests."""

from functools import cache

import numpy as np
import pytest

import lkis_stream
from lkis_stream.detection.engine.rulebook import MOST_STEPS
from lkis_stream.detection.feedback import Deviation, Feedback, deviations_of
from lkis_stream.detection.outcomes import Flag
from lkis_stream.detection.simulated_operator import MARGIN, SimulatedOperator

START, PERIOD, DAY, HISTORY = 1_700_006_400.0, 600.0, 144, 6 * 144  # from midnight, with so many rows a day
TEMP, FLOW = 0, 1
LEVELS = np.array([50.0, 200.0])


def noise(rows, seed=1):
    return LEVELS + np.random.default_rng(seed).normal(size=(rows, 2))


def clock(rows, first=HISTORY):
    return START + PERIOD * (first + np.arange(rows))


@cache
def model(**options):
    history, times = noise(HISTORY, 0), clock(HISTORY, 0)
    return lkis_stream.train(history, times=times, channels=["temp", "flow"], epochs=2, restarts=1, **options)


class Stream:
    def __init__(self, model):
        self.engine, self.rows, self.answers = model.engine(0), 0, []
        self.slot, self.noise = self.engine.add(), noise(60 * DAY)
        self.send(DAY)

    def send(self, rows, channel=TEMP, offset=0.0):
        values = self.noise[self.rows : self.rows + rows].copy()
        values[:, channel] += offset
        positions = self.rows + np.arange(rows)
        self.rows += rows
        return self.engine.step(np.full(rows, self.slot), clock(rows, HISTORY + positions[0]), values, positions)

    def fault(self, size, rows=2, channel=TEMP, length=DAY + 41):
        """The transitions of so many rows that begin with it. By default the next comes at another hour."""
        self.last = self.send(length, channel, size * (np.arange(length) < rows))
        return self.last.transitions

    def answer(self, verdict, transitions):
        opened, ended = transitions[0], transitions[-1]
        seconds = ended.timestamp - ended.started_at if ended.status == "resolved" else None
        return self.give(Feedback(verdict, deviations_of(ended.channels + opened.channels), seconds, opened.started_at))

    def give(self, answer):
        answer, ended = self.engine.receive(self.slot, answer)
        self.answers.append(answer)
        return self.engine.answer(self.slot, self.answers) or ended

    def undo(self):
        self.answers.pop()
        self.engine.answer(self.slot, self.answers)

    def now(self):
        return clock(1, HISTORY + self.rows).item()


def story(transitions):
    return [each.resolution or each.status for each in transitions]


@pytest.fixture
def dismissed():
    stream = Stream(model())
    assert stream.answer("dismiss", stream.fault(40)) is None
    return stream


@pytest.mark.parametrize("size", [36, 40, 52])
def test_the_like_of_a_dismissed_incident_is_quiet_until_that_is_undone(dismissed, size):
    assert dismissed.fault(size) == [] and not dismissed.last.alarm.any()
    assert dismissed.last.score.max() == 0.99
    dismissed.undo()
    assert story(dismissed.fault(size)) == ["firing", "recovered"]


@pytest.mark.parametrize(
    "fault", [{"size": 80}, {"size": -40}, {"size": 40, "channel": FLOW}, {"size": 40, "rows": 60}], ids=str
)
def test_a_worse_or_different_fault_still_alarms(dismissed, fault):
    opened, ended = dismissed.fault(**fault)
    assert story([opened, ended]) == ["firing", "recovered"] and opened.row < 30
    assert opened.started_at == opened.timestamp == ended.started_at and dismissed.last.alarm[opened.row]


def test_a_dismissal_is_for_its_stream_alone_and_leaves_with_it(dismissed):
    dismissed.engine.remove(dismissed.slot)
    assert dismissed.engine.add() == dismissed.slot
    dismissed.send(DAY)
    assert story(dismissed.fault(40)) == ["firing", "recovered"]


def test_no_number_of_dismissals_hides_a_plain_fault():
    stream = Stream(model())
    for _ in range(8 * MOST_STEPS):
        stream.give(Feedback("dismiss", (Deviation("flow", "spike", 9.0),), 1.0))
    assert story(stream.fault(15, rows=5)) == ["firing", "recovered"]


def test_a_dismissed_open_incident_ends_without_recovering_and_returns_if_it_worsens():
    stream = Stream(model())
    opening = [*stream.send(1, offset=15).transitions, *stream.send(20, offset=30).transitions]
    assert story([stream.answer("dismiss", opening)]) == ["dismissed"] and not stream.engine.incident_open(stream.slot)
    assert not stream.send(80, offset=30).alarm.any()
    assert story(stream.send(5, offset=70).transitions) == ["firing"]


def test_a_frozen_model_obeys_a_dismissal_too():
    stream = Stream(model(signal="phi"))
    stream.answer("dismiss", stream.fault(40))
    assert stream.fault(40) == [] and story(stream.fault(120)) == ["firing", "recovered"]


@pytest.mark.parametrize("confirms", [False, True])
def test_a_nightly_fault_becomes_a_habit_unless_it_is_confirmed(confirms):
    stream = Stream(model())
    first = stream.fault(12, rows=4, length=DAY)
    if confirms:
        stream.answer("confirm", first)
    alarmed = [bool(stream.fault(12, rows=4, length=DAY)) for _ in range(24)]
    assert all(alarmed) if confirms else not any(alarmed[8:])


def test_a_confirmed_change_is_never_accepted_by_itself():
    stream = Stream(model())
    stream.answer("confirm", stream.send(10, offset=20).transitions)
    assert stream.send(4 * DAY, offset=20).alarm.all()
    stream.undo()
    assert story(stream.send(2 * DAY, offset=20).transitions) == ["new_normal"]


def test_the_nearer_of_a_dismissed_and_a_confirmed_incident_decides(dismissed):
    dismissed.give(Feedback("confirm", (Deviation("temp", "spike", 58.0),)))
    assert dismissed.fault(43) == [] and dismissed.fault(55)


def test_a_missed_fault_makes_a_stream_keener_and_most_at_that_hour():
    def least_that_alarms(*hours_ago):
        for size in np.arange(2, 12, 0.05):
            stream = Stream(model())
            for hours in hours_ago:
                stream.give(Feedback("missed", at=stream.now() - 3600 * hours))
            if stream.fault(size, rows=3, length=10):
                return size

    assert least_that_alarms(24, 47) < least_that_alarms(12, 30) < least_that_alarms()


def test_a_fault_that_a_dismissal_hid_alarms_again_once_it_is_reported(dismissed):
    at = dismissed.now()
    assert dismissed.fault(55) == []
    dismissed.give(Feedback("missed", at=at + 5 * PERIOD))
    assert dismissed.fault(55) and not dismissed.fault(38)


@pytest.mark.parametrize("options", [{}, {"signal": "phi"}], ids=["default", "frozen"])
def test_a_muted_channel_is_quiet_at_once_and_the_others_are_watched(options):
    stream = Stream(model(**options))
    assert stream.send(3, offset=40).alarm[-1]
    assert story([stream.give(Feedback("mute", (Deviation("t*"),)))]) == ["muted"]
    stream.send(DAY)
    wild = stream.send(2 * DAY, offset=np.random.default_rng(0).normal(30, 50, 2 * DAY))
    assert not wild.alarm.any() and not (wild.flags & Flag.MISSING).any()
    if options:  # by φ alone, it would be part of the incident that is withheld
        stream.send(3 * DAY)
    assert stream.fault(40, channel=FLOW)[0].channels[0].name == "flow"
    stream.undo()
    assert not stream.send(DAY).alarm.any()
    assert stream.fault(25)[0].channels[0].name == "temp"  # nothing was learned from it


@pytest.mark.parametrize("later", [0, 10, 3 * DAY])
def test_undoing_an_accept_brings_the_incident_back(later):
    stream = Stream(model())
    stream.send(20, offset=20)
    assert story([stream.engine.accept(stream.slot)]) == ["new_normal"]
    assert not later or not stream.send(later, offset=20).alarm.any()
    stream.engine.revert(stream.slot)
    assert stream.send(100, offset=20).alarm[5:].all()
    repaired = stream.send(DAY)
    assert story(repaired.transitions)[-1] == "recovered" and not repaired.alarm[60:].any()


def test_undoing_an_accept_after_a_repair_changes_nothing():
    stream = Stream(model())
    stream.send(20, offset=20)
    stream.engine.accept(stream.slot)
    stream.send(2 * DAY, offset=20)
    stream.send(2 * DAY)
    stream.engine.revert(stream.slot)
    assert not stream.send(DAY).alarm.any()


def labelled_series():
    """Three harmless spikes, a fault too small to see, and a plain one that comes again."""
    values, labels = noise(1200), np.zeros(1200, bool)
    values[[200, 400, 600], TEMP] += 40
    values[900:905, FLOW] -= 30
    values[1100:1105, FLOW] -= 40
    labels[800:805] = labels[900:905] = labels[1100:1105] = True
    return values, labels


def test_the_operator_answers_each_incident_and_fault_after_its_end():
    values, labels = labelled_series()
    result = model().detect(values, horizon=0, times=clock(1200), feedback=labels)
    assert [each.row for each in result.transitions if each.status == "firing"] == [200, 900, 1100]
    assert [each.answer.verdict for each in result.answers] == ["dismiss", "missed", "confirm"]
    ends = result.transitions[1].row, 804, result.transitions[5].row
    assert all(MARGIN <= each.row - end < 60 for each, end in zip(result.answers, ends, strict=True))


@pytest.mark.parametrize("cut", [205, 230, 803, 902])
def test_no_row_depends_on_a_later_label(cut):
    values, labels = labelled_series()
    other = np.where(np.arange(1200) < cut, labels, ~labels)
    one, two = (model().detect(values, horizon=0, times=clock(1200), feedback=each) for each in (labels, other))
    np.testing.assert_array_equal(one.score[: cut + 1], two.score[: cut + 1])


def test_the_operator_works_without_times_and_leaves_the_history_alone():
    values, labels = labelled_series()
    assert not model().detect(values, horizon=0, feedback=labels).alarm[300:900].any()
    early = model().detect(values, horizon=0, times=clock(1200, 0), feedback=labels)
    assert [each.answer.verdict for each in early.answers] == ["confirm"]


def test_the_operator_does_the_same_for_mixed_streams_in_any_batches():
    values, labels = labelled_series()
    alone = model().detect(values, horizon=3, times=clock(1200), feedback=labels)
    engine, rows = model().engine(3), np.repeat(np.arange(1200), 2)
    operator, slots = SimulatedOperator(engine), np.tile([engine.add(), engine.add()], 1200)
    batches = np.split(np.arange(2400), [1, 64, 65, 777, 1601])
    parts = [
        operator.step(slots[own], clock(1200)[rows[own]], values[rows[own]], rows[own], labels[rows[own]])
        for own in batches
    ]
    for name in ("score", "alarm", "forecast"):
        whole = np.concatenate([getattr(part, name) for part in parts])
        np.testing.assert_array_equal(whole, np.repeat(getattr(alone, name), 2, axis=0))


@pytest.mark.parametrize(("labels", "message"), [([True] * 5, r"shape \(5,\)"), (["a"] * 9, "must be real numbers")])
def test_bad_labels_are_refused(labels, message):
    with pytest.raises(lkis_stream.DataError, match=message):
        model().detect(noise(9), feedback=labels)


def test_a_dismissal_covers_more_channels_than_its_alarm_names_but_no_wider_fault():
    values = 100 + np.random.default_rng(0).normal(size=(4000, 12))
    wide = lkis_stream.train(values[:1000], epochs=1, restarts=1)

    def openings(offsets):
        result = wide.detect(values[1000:] + offsets, horizon=0, feedback=np.zeros(3000))
        return {each.row: len(each.channels) for each in result.transitions if each.status == "firing"}

    shared, alone = np.zeros((2, 3000, 12))
    shared[300:2400:300], shared[2700] = 30, 70
    assert openings(shared) == {300: 1, 2700: 1}
    alone[300, 0], alone[900] = 30, 30
    alone[900, 0] = 35
    assert list(openings(alone)) == [300, 900]
