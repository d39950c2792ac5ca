"""A program's own `check`. It sees no data, so its words can be passed on, before payment."""

from collections.abc import Mapping

from privacyguard.trusted import limits
from privacyguard.trusted.bundles.bundle import Bundle
from privacyguard.trusted.bundles.released import is_builtin
from privacyguard.trusted.errors import InputError, PrivacyGuardError
from privacyguard.trusted.protocol.encoding import printable
from privacyguard.trusted.protocol.shape import Shape
from privacyguard.trusted.sandbox.children import Children, Tier
from privacyguard.trusted.sandbox.libraries import wanted_by
from privacyguard.trusted.sandbox.task import encode_task


def run_check(
    children: Children, bundle: Bundle, params: Mapping[str, object], shape: Shape
) -> None:
    # With seccomp alone, an import that is not listed fails, and she is told so now.
    if not bundle.sets("CHECK") and (children.tier != Tier.SECCOMP or is_builtin(bundle.digest)):
        return
    task = encode_task(bundle, params, shape, "check")
    answer = children.run(
        [[task]], seconds=limits.CHECK_SECONDS, output=16 * limits.KIB, imports=wanted_by(bundle)
    )
    if answer is None:
        raise PrivacyGuardError(
            "The program's check of its parameters failed, or took too long. Nothing is paid. "
            "`privacyguard try` shows how.",
            code="program-failed",
        )
    raise_if_refused(answer)


def raise_if_refused(answer: bytes) -> None:
    if answer:
        raise InputError(printable(answer.decode(errors="replace")))
