"""Something is altered on the way, or in the store."""

import base64
import hashlib

import pytest

from harness.world import policy, rows
from privacyguard import AttestationError, PrivacyGuardError
from privacyguard.trusted.store import dataset_name


def flipped(data):
    return data[:-1] + bytes([data[-1] ^ 1])


@pytest.mark.parametrize("code", ["other-job", "wrong-statement"])
def test_evidence_from_another_job_is_refused(
    world, offer, proxy, witness, refused, tmp_path, code
):
    loads = []

    def replay(path, _, answer):
        if path != "/v1/load":
            return answer
        loads.append(answer)
        return loads[0] if code == "other-job" else answer | {"evidence": loads[0]["evidence"]}

    lab = world.connect(tmp_path, cee=proxy(world.file.cee, replay)).consumer("lab")
    lab.quote(offer)
    with witness.no_loss(world, lab), refused(AttestationError, code):
        lab.run(offer)
    assert lab.jobs() == []


def test_altered_ciphertext_is_refunded(world, witness, refused):
    owner, lab = world.owner(), world.consumer()
    dataset = owner.publish(rows(), policy())
    stored = world.layout.store / dataset_name(bytes.fromhex(dataset.id[2:]))
    stored.write_bytes(flipped(stored.read_bytes()))
    with (
        witness.no_loss(world, lab, grants=1),
        refused(PrivacyGuardError, "altered-ciphertext", "0.01 ETH is refunded"),
    ):
        lab.run(dataset.offer)
    assert [job.state for job in lab.jobs()] == ["refunded"]
    assert owner.withdraw() == 0


@pytest.mark.parametrize("part", ["ciphertext", "ciphertext and its hash", "share hash"])
def test_altered_result_is_refunded(world, offer, proxy, witness, refused, tmp_path, part):
    def alter(path, _, answer):
        if outcome := answer.get("outcome"):
            altered = flipped(base64.b64decode(outcome["ciphertext"]))
            if "ciphertext" in part:
                outcome["ciphertext"] = base64.b64encode(altered).decode()
            if "its hash" in part:
                outcome["receipt"]["ciphertext"] = "0x" + hashlib.sha256(altered).hexdigest()
            if "share" in part:
                outcome["receipt"]["share_hashes"] = ["0x" + "11" * 32]
        return answer

    lab = world.connect(tmp_path, cee=proxy(world.file.cee, alter)).consumer("lab")
    with witness.no_loss(world, lab, grants=1), refused(PrivacyGuardError, "altered-result"):
        lab.run(offer)
    assert [job.state for job in lab.jobs()] == ["refunded"]


def test_wrong_share_is_refunded_before_the_deadline(
    world, offer, witness, refused, at_step, impatient, monkeypatch
):
    keeper = world.broker.keeper
    with monkeypatch.context() as patch:
        # The run gets one share, and by the commitment the keeper derives another.
        patch.setitem(vars(keeper), "share", lambda *_: hashlib.sha256(b"wrong").digest())
        lab = at_step(world, "Committing", patch.undo)
        with witness.no_loss(world, lab, grants=1), refused(PrivacyGuardError, "wrong-share"):
            lab.run(offer)
    assert len(witness.shares) == 2
    assert [job.state for job in lab.jobs()] == ["refunded"]
