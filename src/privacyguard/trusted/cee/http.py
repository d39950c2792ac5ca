"""The CEE's routes, and its life as a process."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from privacyguard.trusted.cee.config import CeeConfig
from privacyguard.trusted.cee.core import Cee
from privacyguard.trusted.platforms.platform import Platform
from privacyguard.trusted.sandbox.children import Children
from privacyguard.trusted.wire.cee_messages import Load, Release, Start
from privacyguard.trusted.wire.gate import Gate
from privacyguard.trusted.wire.listener import Listener
from privacyguard.trusted.wire.server import application, route
from privacyguard.trusted.wire.shard_messages import Assigning, Delivery, Work


def app(cee: Cee) -> Gate:
    routes = application(
        [
            route("/v1/identity", lambda _: cee.introduce(), "GET"),
            route("/v1/load", lambda b: cee.load(Load.decode(cee.key.open("load", b), "The job"))),
            route("/v1/start", lambda b: cee.start(Start.decode(b, "The message"))),
            route("/v1/release", lambda b: cee.release(Release.decode(b, "The message"))),
            route("/v1/lead", lambda b: cee.lead(Start.decode(b, "The message"))),
            route("/v1/assign", lambda b: cee.assign(Assigning.decode(b, "The message"))),
            route("/v1/deliver", lambda b: cee.deliver(Delivery.decode(b, "The message"))),
            route("/v1/follow", lambda _: cee.follow()),
            route("/v1/work", lambda b: cee.work(Work.decode(b, "The message"))),
        ]
    )
    gauges = {
        "runs": ("Runs that are loaded, waiting or under way", lambda: len(cee.slots.names()))
    }
    listen, plain = cee.config.listen, cee.config.token
    token = hashlib.sha256(plain.encode()).hexdigest() if plain else cee.config.token_hash
    return Gate(routes, listen, gauges, lambda: ["It is stopping."] * cee.stopping, token)


@contextmanager
def running(config: CeeConfig, platform: Platform) -> Iterator[Cee]:
    with Children("privacyguard.trusted.sandbox.runner", threads=config.threads) as children:
        yield Cee(config, platform, children)


def serve(config: CeeConfig, platform: Platform, ready: Callable[[str], None]) -> None:
    listener = Listener(config.listen)
    with running(config, platform) as cee:
        cee.introduce()  # a platform that can't attest stops the start
        ready(listener.url)
        listener.serve(app(cee), cee.drain)
