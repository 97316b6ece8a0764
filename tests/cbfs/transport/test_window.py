"""Six windows that share a router's queue, alone and beside another program's bulk flow."""

import heapq
import itertools
import math
import statistics

import pytest

from cbfs.transport.window import DOWNLOAD_DELAY, UPLOAD_DELAY, Window

PACKET = 1400
CONNECTIONS = 6
ROUND_TRIP = 0.04
START, SETTLED, END = 5, 35, 60


class Flow:
    """It slows down when a packet is lost, as TCP and the engines do. A window limits it further."""

    def __init__(self, window, start, end=math.inf):
        self.window, self.start, self.end = window, start, end
        self.in_flight = 0
        self._congestion_window, self._lost_at = 10.0, -math.inf

    def has_room(self, now):
        most = min(self._congestion_window, self.window.size / PACKET + 0.25 if self.window else math.inf)
        return now < self.end and self.in_flight + 1 <= most

    def on_answer(self, sent_at, is_delivered, now):
        if is_delivered and self.in_flight >= self._congestion_window / 2:
            self._congestion_window += 1 if self._lost_at < 0 else 1 / self._congestion_window
        elif not is_delivered and sent_at > self._lost_at:
            self._congestion_window, self._lost_at = max(2, 0.7 * self._congestion_window), now
        self.in_flight -= 1
        if self.window:
            if not is_delivered:
                self.window.on_loss()
            self.window.on_acknowledged(PACKET, now)


def share_and_queue(megabits, longest_queue, delay, *others):
    """The windows' share of the line, and the mean wait in the queue, once they have settled."""
    flows = [Flow(Window(PACKET, delay), START + 0.003 * number) for number in range(CONNECTIONS)] + list(others)
    per_packet, order = PACKET / (megabits * 125_000), itertools.count()
    events = sorted((flow.start, next(order), flow, None) for flow in flows)
    free_at, delivered, waits = 0.0, 0, []
    while events[0][0] < END:
        now, _, flow, answer = heapq.heappop(events)
        if answer:
            flow.on_answer(*answer, now)
        while flow.has_room(now):
            wait = max(0.0, free_at - now)
            is_delivered = wait <= longest_queue
            free_at = now + wait + per_packet * is_delivered
            flow.in_flight += 1
            heapq.heappush(events, (free_at + ROUND_TRIP, next(order), flow, (now, is_delivered)))
            if flow.window and now > SETTLED:
                delivered += is_delivered
                waits.append(wait)
        if flow.window:
            flow.window.on_sent(flow.in_flight * PACKET, now)
    return delivered * per_packet / (END - SETTLED), statistics.mean(waits)


@pytest.mark.parametrize("delay", [UPLOAD_DELAY, DOWNLOAD_DELAY])
@pytest.mark.parametrize("megabits", [1, 5])
@pytest.mark.parametrize("others_end", [0, 15], ids=["alone", "after another flow"])
def test_a_long_transfer_fills_the_line_and_keeps_the_queue_short(megabits, delay, others_end):
    share, queue = share_and_queue(megabits, 1.0, delay, Flow(None, 0, others_end))
    assert share > 0.95
    assert queue < delay + 0.3


@pytest.mark.parametrize("delay", [UPLOAD_DELAY, DOWNLOAD_DELAY])
@pytest.mark.parametrize("longest_queue", [0.15, 0.3, 1.0])
@pytest.mark.parametrize("others_start", [0, 10], ids=["first", "later"])
def test_another_flow_that_fills_the_queue_does_not_starve_a_transfer(longest_queue, delay, others_start):
    share, _ = share_and_queue(5, longest_queue, delay, Flow(None, others_start))
    assert share > 0.25
