import base64
import logging
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.world import policy, rows
from privacyguard import InputError, PolicyError, PrivacyGuardError
from privacyguard.trusted.store import dataset_name

MARKER = "Zq7xK2marker9Vw4Jp"


def spellings(secret):
    """As it is, in hex, and in base64 at each alignment."""
    shifted = (base64.b64encode(bytes(shift) + secret)[4:-4] for shift in range(3))
    return [secret, secret.hex().encode(), *shifted]


def test_marker_and_data_key_are_in_no_log_error_file_or_transaction(world, witness, caplog, capfd):
    caplog.set_level(logging.DEBUG)
    owner, lab, table = world.owner(), world.consumer(), rows(note=MARKER)
    dataset = owner.publish(table, policy())
    result = lab.run(dataset.offer, {"group_by": "note"})
    assert result.json["groups"][0]["note"] == MARKER
    with pytest.raises(PolicyError, match="already") as copied:
        owner.join(dataset.offer, table)
    stored = world.layout.store / dataset_name(bytes.fromhex(dataset.id[2:]))
    whole = stored.read_bytes()
    assert b"PAR1" not in whole
    stored.write_bytes(whole[:-1])
    with pytest.raises(PrivacyGuardError, match="refunded") as failed:
        lab.run(dataset.offer)

    places = {p: p.read_bytes() for p in world.home.path.parent.rglob("*") if p.is_file()}
    assert {"keepers", "datasets", "jobs"} <= {path.parent.name for path in places}
    texts = caplog.text, capfd.readouterr(), copied.value, failed.value, world.calls, result
    places |= {number: str(text).encode() for number, text in enumerate(texts)}
    secrets = spellings(MARKER.encode()) + spellings(witness.grants[0].keys[0].key)
    assert [place for place, data in places.items() if any(s in data for s in secrets)] == []


def test_accounts_in_one_process_share_nothing(world, refused):
    labs, owners = [world.consumer(), world.consumer()], [world.owner(), world.owner()]
    datasets = [owners[n].publish(rows(20 + n), policy(labs[n])) for n in (0, 1)]
    with ThreadPoolExecutor() as pool:
        results = list(pool.map(lambda lab, dataset: lab.run(dataset.offer), labs, datasets))
    for mine, hers in ((0, 1), (1, 0)):
        assert results[mine].json == {"groups": [{"count": 20 + mine}]}
        assert [job.job for job in labs[mine].jobs()] == [results[mine].job]
        assert [use.consumer for use in owners[mine].usage().uses] == [labs[mine].address]
        with refused(InputError, "no-such-job"):
            labs[mine].resume(results[hers].job)
        with refused(InputError, "no-such-dataset"):
            owners[mine].revoke(datasets[hers].id)
        with refused(PolicyError, "not-listed"):
            labs[mine].run(datasets[hers].offer)
