"""Timing an action, alone or in a crowd."""

import time
from concurrent.futures import ThreadPoolExecutor
from statistics import median
from threading import Barrier


def timed(action, *arguments, **options):
    start = time.perf_counter()
    answer = action(*arguments, **options)
    return time.perf_counter() - start, answer


def in_turns(rounds, *actions):
    """The median of the seconds that each returns. They alternate, so drift touches all alike."""
    seconds = [[action() for action in actions] for _ in range(rounds)]
    return [median(each) for each in zip(*seconds, strict=True)]


def at_once(action, items, before=lambda: None):
    """Seconds until the last is done. Each has a thread, and `before` runs once all are ready."""
    started = []

    def start():
        before()
        started.append(time.perf_counter())

    def act(item):
        ready.wait()
        action(item)
        return time.perf_counter()

    ready = Barrier(len(items), start)
    with ThreadPoolExecutor(len(items)) as pool:
        return max(pool.map(act, items)) - started[0]
