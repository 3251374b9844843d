from functools import cache

import numpy as np
import pytest

import lkis_stream
from lkis_stream.catalogue.entries import Family
from lkis_stream.control import FOREVER, Accept, ChannelMute, Mute
from lkis_stream.detection.feedback import Feedback
from lkis_stream.learning import jobs
from lkis_stream.learning.history import History
from lkis_stream.learning.trial import Case, judge
from lkis_stream.pipeline.pipeline import Samples
from lkis_stream.training.fleet import Corpus
from tests.learning.plant import START, Machine, Plant


@pytest.fixture
def fitted(monkeypatch):
    """The times of the rows that each training could use."""
    seen, train = [], Corpus.train

    def spy(corpus, *arguments):
        seen.append(np.concatenate([rows.times[~rows.labels] for _, rows in corpus.episodes]))
        return train(corpus, *arguments)

    monkeypatch.setattr(Corpus, "train", spy)
    return seen


def rows_of(times):
    return set(((times - START) / 60).astype(int).tolist())


def test_a_machine_that_changes_its_dynamics_gets_a_new_model_and_is_watched_again():
    plant, pump = Plant(learn={"train": {"accept_after": "3h"}}), Machine()
    plant.run([pump], 2_000)
    before, pump.cycle = plant.model_of("pump"), 7.3
    plant.run([pump], 1_200)
    assert plant.story()[:2] == ["firing", "new_normal"]
    assert ("drift", True) in plant.verdicts() and plant.model_of("pump") != before
    known = len(plant.story())
    plant.run([pump], 1_500)
    assert plant.metric("lkis_streams", state="normal") == 1 and len(plant.story()) == known
    plant.run([pump], 20, noise=0.4)  # far less than the old model's errors
    assert plant.story()[known:] == ["firing"]


def test_only_the_stream_that_the_shared_model_fits_badly_gets_its_own():
    plant = Plant(learn={"train": {"accept_after": "3h"}})
    machines = [Machine(f"m{number}") for number in range(4)]
    plant.run(machines, 1_000)
    machines[3].cycle = 7.3
    plant.run(machines, 1_200)
    assert len({plant.model_of(f"m{number}") for number in range(3)}) == 1 and plant.model_of("m3") != plant.model_of(
        "m0"
    )
    assert [each.stream for each in plant.catalogue().families.values() if each.stream] == ["m3"]


def test_a_fleet_that_changes_together_keeps_sharing_a_model():
    plant = Plant(learn={"train": {"accept_after": "3h"}})
    machines = [Machine(f"m{number}") for number in range(4)]
    plant.run(machines, 1_000)
    for machine in machines:
        machine.cycle = 7.3
    plant.run(machines, 1_200)
    assert ("drift", True) in plant.verdicts() and len(plant.catalogue().families) == 1


def test_past_incidents_and_muted_times_are_left_out_and_accepted_changes_are_kept(fitted):
    plant, pump = Plant(), Machine()
    plant.run([pump], 700)
    plant.run([pump], 30, noise=2)
    plant.run([pump], 300)
    pump.level = 5
    plant.run([pump], 70)
    plant.orders().give([Accept("pump", plant.now)], plant.now)
    plant.orders().give([Mute("pu*", START + 60 * 400, START + 60 * 450)], plant.now)
    plant.score()
    plant.run([pump], 2_000)
    assert plant.story() == ["firing", "recovered", "firing", "new_normal"]
    used = rows_of(max(fitted, key=len))
    assert not used & {*range(400, 450), *range(700, 730)} and used >= {*range(400), *range(1_030, 1_100)}


def test_an_open_incident_is_not_learned_from(fitted):
    plant, pump = Plant(learn={"every": "2h", "train": {"accept_after": "never"}}), Machine()
    plant.run([pump], 700)
    plant.run([pump], 100)
    pump.level = 6
    plant.run([pump], 1_500)
    plant.start_learner()
    plant.run([pump], 300)
    assert plant.story() == ["firing"] and max(max(rows_of(times)) for times in fitted) < 800


def test_the_schedule_retrains_and_a_restart_repeats_nothing():
    plant, pump = Plant(learn={"every": "10h", "max_rows": 1_000}), Machine()
    plant.run([pump], 3_000)
    verdicts = plant.verdicts()
    assert 2 <= [reason for reason, _ in verdicts].count("schedule") <= 4
    plant.start_learner()
    plant.turn()
    assert plant.verdicts() == verdicts


def test_two_learners_do_the_work_once_and_the_slower_gives_way(monkeypatch):
    plant, pump = Plant(), Machine()
    plant.feed(pump, 400)
    slower, source = plant.learner, plant.input
    plant.start_learner()
    run = jobs.Job.run

    def overtaken(job, *arguments):
        monkeypatch.undo()
        plant.run([pump], 30)
        return run(job, *arguments)

    monkeypatch.setattr(jobs.Job, "run", overtaken)
    source.read()
    assert slower.work() and not slower.work()
    assert plant.verdicts() == [("first", True)]


def case(noise=0.05):
    times, values = Machine("later").rows(1_000, noise)
    samples = Samples(np.zeros(1_000, np.int64), times, values, np.arange(1_000) << 20, ("flow", "pressure"))
    return Case(samples, np.zeros(1_000, bool), 500)


@cache
def trained(rows=1_500, noise=0.05, **options):
    times, values = Machine().rows(rows, noise)
    return lkis_stream.train(values, times=times, channels=("flow", "pressure"), **options)


def test_a_candidate_trained_on_garbage_is_rejected():
    verdict = judge(trained(noise=3), trained(), [case()])
    assert not verdict.accepted and "it forecasts worse" in verdict.text
    assert judge(trained(), trained(noise=3), [case()]).accepted


def test_a_candidate_that_is_deaf_or_no_better_is_rejected():
    times, values = Machine().rows(1_500)
    deaf = lkis_stream.train(
        values, times=times, channels=("flow", "pressure"), min_deviation={"flow": 50, "pressure": 50}
    )
    assert "Rejected: it misses more faults" in judge(deaf, trained(), [case()]).text
    assert "Rejected: it is no better" in judge(trained(), trained(), [case()]).text


def test_a_candidate_that_opens_more_incidents_is_rejected():
    assert "it opens more incidents" in judge(trained(false_alarms="1/10"), trained(), [case()]).text


def test_a_deaf_model_in_service_does_not_win_by_its_silence():
    eventful = case()
    for start in range(560, 1_000, 90):
        eventful.samples.values[start : start + 3, 0] += 2
    times, values = Machine().rows(1_500)
    slack = {"flow": 10, "pressure": 10}
    deaf = lkis_stream.train(values, times=times, channels=("flow", "pressure"), min_deviation=slack)
    verdict = judge(trained(), deaf, [eventful])
    assert verdict.accepted and "incidents against 0" in verdict.text


def test_a_failed_training_is_a_verdict_and_is_not_repeated_at_once():
    plant, pump = Plant(learn={"train": {"delay": 1_000}}), Machine()
    plant.run([pump], 340, step=20)
    (candidate,) = plant.candidates()
    assert "training failed" in candidate.verdict and plant.metric("lkis_streams", state="learning") == 1
    assert plant.metric("lkis_model_rejections", model=candidate.family) == 1


def test_of_many_incidents_only_the_worst_are_left_out():
    history = History(Family.of_kind(("flow",), (), 60, True), 1_000)
    history.add(np.column_stack([np.arange(1_000.0)] * 5))
    for number in range(30):
        history.note(30 * number + 5, 30 * number + 9, "recovered", peak_score=number)
    left_out = np.flatnonzero(history.in_incidents(history.table()))
    assert left_out.tolist() == [30 * number + row for number in range(20, 30) for row in range(2, 10)]


def test_learning_goes_on_when_every_host_has_been_replaced():
    plant = Plant(learn={"every": "2d", "max_rows": 1_000})
    old, new = (
        [Machine(f"{age}{number}", ["load"], 600) for number in range(count)] for age, count in (("a", 32), ("b", 2))
    )
    plant.run(old, 300, step=300)
    for machine in new:
        machine.row = 300
    plant.run(new, 700)
    assert set(plant.learner.fleet.keeper.kept) == set(plant.candidates()[-1].fitted) == {"b0", "b1"}
    plant.now += 31 * 86_400
    plant.run(new, 1)
    assert set(plant.catalogue().members) == {"b0", "b1"}


def test_a_candidate_that_has_seen_more_history_wins_unless_it_is_plainly_worse():
    assert "Accepted: it has seen more history" in judge(trained(), trained(), [case()], lead=1).text
    assert "Rejected: it forecasts worse" in judge(trained(noise=3), trained(), [case()], lead=1).text
    times, values = Machine().rows(1_500)
    slack = {"flow": 50, "pressure": 50}
    deaf = lkis_stream.train(values, times=times, channels=("flow", "pressure"), min_deviation=slack)
    assert "Rejected: it misses more faults" in judge(deaf, trained(), [case()], lead=1).text


def test_a_candidate_that_has_seen_less_history_must_be_plainly_better():
    assert judge(trained(), trained(300), [case()]).accepted
    assert "Rejected: it is no better" in judge(trained(), trained(300), [case()], lead=-1).text
    assert judge(trained(), trained(noise=3), [case()], lead=-1).accepted


@pytest.mark.parametrize(("count", "most", "own"), [(3, 256, 2), (3, 1, 1), (33, 256, 0)])
def test_the_streams_of_a_small_kind_come_to_models_of_their_own(count, most, own):
    plant = Plant(scores={"every": 0}, learn={"max_models": most, "train": {"epochs": 2, "restarts": 1}})
    plant.run([Machine(f"m{number}", ["load"]) for number in range(count)], 2_800, step=1_400)
    assert sum(each.reason == "growth" and each.family.startswith("own") for each in plant.candidates()) == own
    assert plant.story() == []


def test_a_dismissed_incident_is_learned_and_a_confirmed_one_never():
    history = History(Family.of_kind(("flow",), (), 60, True), 1_000)
    history.add(np.column_stack([np.arange(1_000.0)] * 5))
    for number in range(30):
        history.note(30 * number + 5, 30 * number + 9, "recovered", peak_score=number)
    answers = [Feedback("confirm", at=35.0), Feedback("dismiss", at=875.0)]
    left_out = np.flatnonzero(history.in_incidents(history.table(), answers))
    assert sorted(set(left_out // 30)) == [1, *range(20, 29)]


def test_a_muted_channel_does_not_keep_its_stream_from_being_learned(fitted):
    plant, pump = Plant(learn={"train": {"accept_after": "never"}}), Machine()
    plant.run([pump], 700)
    pump.level = np.array([6, 0])
    plant.run([pump], 100)
    plant.orders().give([ChannelMute("pump", plant.now, FOREVER, channel="flow")], plant.now)
    plant.score()
    plant.run([pump], 1_000)
    assert plant.story() == ["firing", "muted"] and max(max(rows_of(times)) for times in fitted) > 800
