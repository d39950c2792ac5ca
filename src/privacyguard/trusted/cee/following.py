"""One shard: from the leader's sealed assignment to a sealed partial."""

from privacyguard.trusted.bundles.admission import check_runnable
from privacyguard.trusted.cee.feeding import Machine
from privacyguard.trusted.protocol import partials, sealing
from privacyguard.trusted.sandbox.task import encode_task
from privacyguard.trusted.wire.shard_messages import Assignment, Follower, Worked


class Following:
    """Holds the key that was made for this shard alone."""

    def __init__(self) -> None:
        self._key = sealing.OpeningKey(sealing.new_secret())
        self.follower = Follower(follower_key=self._key.public)

    def perform(self, sealed: bytes, machine: Machine) -> Worked:
        mine = Assignment.decode(self._key.open("assignment", sealed), "The assignment")
        check_runnable(mine.bundle, sandboxed=machine.children.sandboxed, where="A worker's CEE")
        size = mine.bundle.manifest.max_partial
        task = encode_task(mine.bundle, mine.params, mine.shape, "shard")
        partial = machine.run(
            task, machine.datasets(mine, mine.shape, {}), mine.seconds, size, mine.bundle
        )
        return Worked(partial=partials.lock(mine.reply_key, partial, size))
