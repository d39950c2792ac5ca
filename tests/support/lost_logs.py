"""A node that leaves events out of `eth_getLogs`, and doesn't say so."""

from contextlib import contextmanager

import pytest

from privacyguard.trusted.chain import abi


@contextmanager
def losing(index, *names, once=False):
    """While the block lasts, the index gets no new event of these names, or misses each `once`."""
    rpc, lost = index._market.rpc, set()
    call = rpc.call
    with index.read():
        known = index.head.number

    def forgetful(method, *params):
        answer = call(method, *params)
        if method != "eth_getLogs":
            return answer
        events = [(log, abi.decode_event(log)) for log in answer]
        losses = set(names) - lost if once else names
        kept = [log for log, e in events if e.block <= known or e.name not in losses]
        lost.update(event.name for log, event in events if log not in kept)
        return kept

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rpc, "call", forgetful)
        yield
        if lost != set(names):
            with index.read():
                pass
    assert lost == set(names)
    index._reread_after = 0
