import os
from contextlib import ExitStack

import pytest
from distributed import LocalCluster, get_worker
from distributed.comm import tcp

from privacyguard.cluster import relay
from privacyguard.remote import Remote


class Front(Remote):
    """A worker's way to its CEE. `alter(path, answer)` is what a bad worker does to an answer."""

    alter = staticmethod(lambda path, answer: answer)
    seen = None

    def fetch(self, path, body=None):
        answer = super().fetch(path, body)
        self.seen.append((self.url, path, answer))
        return self.alter(path, answer)


class Bench:
    """A real scheduler and two workers in this process, so that all which crosses them is seen."""

    def __init__(self, world, folder, stack):
        self.frames, self.cees = [], [world.start_cee()[1] for _ in range(2)]
        patch, to_frames = stack.enter_context(pytest.MonkeyPatch.context()), tcp.to_frames
        from_frames = tcp.from_frames

        async def sent(*arguments, **options):
            self.frames += map(bytes, frames := await to_frames(*arguments, **options))
            return frames

        async def received(frames, *arguments, **options):
            self.frames += map(bytes, frames)
            return await from_frames(frames, *arguments, **options)

        patch.setattr(tcp, "to_frames", sent)
        patch.setattr(tcp, "from_frames", received)
        patch.setattr(relay, "own_cee", lambda: Front("CEE", self.cees[get_worker().name]))
        here = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
        options = {"processes": False, "n_workers": 2, "threads_per_worker": 4, "memory_limit": 0}
        dask = stack.enter_context(LocalCluster(local_directory=folder, **here, **options))
        self.network = world.connect(folder / "home", cluster={"scheduler": dask.scheduler_address})
        stack.callback(self.network._connection.cluster.close)


@pytest.fixture(scope="module")
def _bench(world, tmp_path_factory):
    with ExitStack() as stack:
        yield Bench(world, tmp_path_factory.mktemp("cluster"), stack)


@pytest.fixture
def cluster(_bench, monkeypatch):
    _bench.frames.clear()
    _bench.seen, _bench.lab = [], _bench.network.consumer(f"lab-{os.urandom(4).hex()}")
    _bench.alter = lambda alter: monkeypatch.setattr(Front, "alter", staticmethod(alter))
    monkeypatch.setattr(Front, "seen", _bench.seen)
    return _bench
