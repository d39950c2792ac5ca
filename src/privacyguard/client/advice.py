"""Adding to an error what only its caller knows, such as where the money is."""

from privacyguard.trusted import errors
from privacyguard.trusted.errors import PrivacyGuardError


def with_advice(error: PrivacyGuardError, advice: str) -> PrivacyGuardError:
    # A private subclass may take other arguments, so this makes its nearest public one.
    kind: type[PrivacyGuardError] = next(
        kind for kind in type(error).__mro__ if kind.__module__ == errors.__name__
    )
    return kind(f"{error} {advice}", code=error.code)
