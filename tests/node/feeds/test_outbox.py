"""The queue between the feeds' thread and the estimator's loses nothing, however the two meet."""

import select
import time
from contextlib import closing
from threading import Thread

from tieline_node.feeds.outbox import Outbox


def test_all_items_arrive_in_order_whether_they_are_waited_for_or_not():
    def put_all():
        for item in range(3000):
            outbox.put(item)
            time.sleep(item % 4 * 3e-5)

    with closing(Outbox(10_000)) as outbox:
        feeder, taken = Thread(target=put_all), []
        feeder.start()
        while feeder.is_alive():
            taken += outbox.take(len(taken) % 3 * 4e-5)
        taken += outbox.take()
        assert taken == list(range(3000))
        assert not select.select([outbox], [], [], 0)[0]
        assert outbox.take(0.001) == []
        outbox.put(1)
        assert select.select([outbox], [], [], 0)[0]
