import csv
import shutil
from dataclasses import replace

import privacyguard as pg
from harness.world import policy, rows
from privacyguard.trusted.protocol.signing import ChainKey


def test_usage_is_rebuilt_in_a_new_home_from_the_chain_alone(world, tmp_path):
    broker, clinic, lab = world.another_broker(), world.owner(), world.consumer()
    dataset = clinic.publish(rows(), policy(), keeper=broker.url)
    lab.run(dataset.offer)
    clinic.withdraw()
    lab.run(dataset.offer)
    broker.stop()

    fresh = world.connect(tmp_path, trust=world.trust.replace(accept=()), broker=None, cee=None)
    (tmp_path / "accounts").mkdir()
    shutil.copy(world.home.path / "accounts" / f"{clinic.name}.json", tmp_path / "accounts")
    usage = fresh.owner().usage()
    assert usage == clinic.usage()
    assert [use.earned for use in usage.uses] == [98 * 10**14] * 2
    assert fresh.owner().withdraw() == usage.withdrawable == 98 * 10**14


def test_the_csv_has_each_use_and_no_formula(world, tmp_path):
    clinic, lab = world.owner(), world.consumer()
    dataset = clinic.publish(rows(), policy())
    lab.run(dataset.offer)
    usage = clinic.usage()
    [use] = usage.uses
    hostile = ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", " =1", 'a,"b"\n=1']
    uses = (use, *(replace(use, operation=name) for name in hostile))
    replace(usage, uses=uses).save_csv(tmp_path / "uses.csv")

    with (tmp_path / "uses.csv").open(encoding="utf-8-sig", newline="") as file:
        first, *others = csv.DictReader(file)
    assert first == {
        "offer": str(dataset.offer),
        "dataset": dataset.id,
        "consumer": lab.address,
        "operation": "aggregate",
        "time": use.time.strftime("%Y-%m-%dT%H:%M:%SZ"),
        "state": "completed",
        "earned": "9800000000000000",
        "transaction": use.transaction,
        "params": "",
        "consumer_name": lab.name,
        "offer_name": "Study",
        "file": "",
        "question": "min_group: 10",
        "amount": "0.0098 ETH",
    }
    inert = ["'=1+1", "'+1", "'-1", "'@SUM(A1)", "\t'=1", "' =1", 'a,"b"\n\'=1']
    assert [row["operation"] for row in others] == inert


def test_a_policy_can_list_a_thousand_consumers_and_no_more(world, refused):
    lab, others = world.consumer(), [ChainKey(n.to_bytes(32)).address for n in range(1, 1001)]
    offer = world.owner().publish(rows(), policy(consumers=[*others[:999], lab.address])).offer
    assert len(world.network.offer(offer).consumers) == 1000
    assert lab.run(offer).state == "completed"
    with refused(pg.PolicyError, "not-listed"):
        world.consumer().run(offer)
    with refused(pg.InputError, "bad-input", "lists 1,001, and the limit is 1,000"):
        policy(consumers=[*others, lab.address])
