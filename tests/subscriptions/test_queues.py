"""The order and the rate of requests to one producer. Time is a number."""

from bridge.subscriptions.pace import Pace
from bridge.subscriptions.queues import Priority, Queue
from bridge.subscriptions.timetable import Timetable


def test_pace_allows_a_quarter_of_a_second_at_once_and_then_the_rate():
    pace = Pace()
    waits = [pace.take(100, now=50) for _ in range(226)]
    assert (sum(wait < 1e-6 for wait in waits), round(waits[-1], 6)) == (26, 2)


def test_pressing_work_goes_first_and_routine_takes_a_tenth_of_the_rate():
    queue = Queue()
    queue.rate = 200
    for number in range(1000):
        queue.put(f"read {number}", Priority.FLEET_ROUTINE)
    queue.put("new", Priority.CHANGE)
    queue.put("read 999", Priority.RENEWAL)
    taken = [turn[0] for tick in range(41) for turn in iter(lambda now=100 + tick / 4: queue.take(now), None)]
    assert taken[:3] == ["read 999", "new", "read 0"]
    assert 200 <= len(taken) - 2 <= 206


def test_single_loss_has_a_few_read_back_and_a_restart_all():
    queue, slots = Queue(), [str(number) for number in range(500)]
    for slot in slots:
        queue.saw(slot, 1)
    suspects = queue.suspects(10, "499")
    assert len(suspects) == 32
    for lost in suspects:
        suspects += queue.suspects(11, lost)
    assert sorted(suspects) == sorted(slots)


def test_timetable_keeps_the_earliest_time_of_each_slot():
    timetable = Timetable()
    for at in (*range(500, 4, -1), 900):
        timetable.add("a", at)
    assert [list(timetable.take_due(now)) for now in (4, 5, 1000)] == [[], ["a"], []]
