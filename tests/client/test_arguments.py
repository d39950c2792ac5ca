from types import SimpleNamespace

import numpy as np
import pytest

import privacyguard as pg
from harness.world import policy, rows

SLIPS = [
    ("`offer`", lambda a: a.lab.run(None)),
    ("`offer`", lambda a: a.lab.run(str(a.offer))),
    ("`offer`", lambda a: a.lab.run(True)),
    ("`offer`", lambda a: a.lab.quote([[a.offer]])),
    ("`offer`", lambda a: a.owner.join(str(a.offer), rows())),
    ("`offer`", lambda a: a.owner.close(1.0)),
    ("`offer`", lambda a: a.network.offer("1")),
    ("no offer", lambda a: a.lab.run(-1)),
    ("names 0", lambda a: a.lab.run([])),
    ("twice", lambda a: a.lab.run([a.offer, a.offer])),
    ("`params`", lambda a: a.lab.run(a.offer, ["sex"])),
    ("`dataset`", lambda a: a.lab.run(a.offer, datasets=5)),
    ("`dataset`", lambda a: a.owner.revoke(a.offer)),
    ("`job`", lambda a: a.lab.cancel(1)),
    ("not an amount", lambda a: a.lab.run(a.offer, max_price=0.05)),
    ("`review`", lambda a: a.lab.run(a.offer, review=True)),
    ("`review`", lambda a: a.owner.join(a.offer, rows(), review=True)),
    ("`review`", lambda a: a.owner.publish(rows(), policy(), review=True)),
    ("`policy`", lambda a: a.owner.publish(rows(), "policy.toml")),
    ("`policy`", lambda a: a.owner.open({})),
    ("needs a schema", lambda a: a.owner.open(policy())),
    ("as a table", lambda a: a.owner.publish(None, policy())),
    ("`keeper`", lambda a: a.owner.publish(rows(), policy(), keeper=5)),
    ("keeper's URL", lambda a: a.owner.publish(rows(), policy(), keeper="broker")),
    ("`options`", lambda a: a.owner.publish(rows(), policy(), options={"header_row": 1})),
    ("not an amount", lambda a: a.owner.publish(rows(), policy(price="0.01"))),
    ("above the limit", lambda a: a.owner.publish(rows(), policy(price=f"{10**30} ETH"))),
    ("expired", lambda a: a.owner.publish(rows(), policy(expires="2001-01-01"))),
    ("'0x12'", lambda a: a.owner.publish(rows(), policy(consumers=["0x12"]))),
    ("no account", lambda a: a.owner.publish(rows(), policy(consumers=["nobody"]))),
    ("'aggregate'", lambda a: a.owner.publish(rows(), policy(operation={"program": "agregate"}))),
    ("`name`", lambda a: a.network.owner(["clinic"])),
    ("`home`", lambda a: pg.connect(5)),
    ("no folder", lambda a: pg.connect("~no-such-user-here/home")),
    ("no network", lambda a: pg.connect()),
    ("`progress`", lambda a: pg.connect(progress=True)),
    ("`path`", lambda a: pg.Policy.load(None)),
    ("NUL", lambda a: pg.Policy.load("a\0b")),
]


@pytest.fixture(scope="module")
def api(world, offer):
    return SimpleNamespace(
        network=world.network, owner=world.owner(), lab=world.consumer(), offer=offer
    )


@pytest.mark.parametrize(("words", "slip"), SLIPS, ids=[words for words, _ in SLIPS])
def test_bad_argument_is_an_input_error_that_names_it(api, words, slip):
    with pytest.raises(pg.InputError, match=words):
        slip(api)


def test_offer_number_may_come_from_a_data_frame(api):
    assert api.lab.quote(np.int64(api.offer)).offers == (api.offer,)
