"""The catalogue, and one offer."""

from starlette.responses import Response

from privacyguard.console.sentences import policy_sentences
from privacyguard.console.visit import Visit
from privacyguard.trusted.errors import PrivacyGuardError


def market(visit: Visit) -> Response:
    query = visit.request.query_params.get("q", "").strip()
    offers = [
        offer
        for offer in reversed(visit.network.offers())
        for columns in [" ".join(field["name"] for field in offer.schema["fields"])]
        for text in [f"{offer.offer} {offer.name} {offer.description} {offer.program} {columns}"]
        if all(word in text.casefold() for word in query.casefold().split())
    ]
    offers.sort(key=lambda offer: offer.status != "open")
    return visit.show("market.html", query=query, offers=visit.paged(offers))


def offer(visit: Visit) -> Response:
    network, number = visit.network, visit.part("offer")
    found = network.offer(number)
    program = keeper = None
    problems = {}
    try:
        program = network.program(number)
    except PrivacyGuardError as error:
        problems["program"] = str(error)
    try:
        keeper = network._attestation(number)
    except PrivacyGuardError as error:
        problems["keeper"] = str(error)
    return visit.show(
        "offer.html",
        offer=found,
        sentences=policy_sentences(found, network.format),
        program=program,
        keeper=keeper,
        problems=problems,
    )
