"""Every failure that a user can meet. A message gives the cause and the way out."""

from collections.abc import Sequence
from typing import Any, ClassVar


class PrivacyGuardError(Exception):
    """A job failed, or anything that no subclass covers. `code` names the cause for programs."""

    exit_status: ClassVar[int] = 1
    code: str = "failed"
    results: Sequence[Any] = ()  # from `run_many`: what was bought all the same

    def __init__(self, message: str, *, code: str | None = None) -> None:
        super().__init__(message)
        if code is not None:
            self.code = code


class InputError(PrivacyGuardError):
    """A bad argument, file or parameter."""

    exit_status = 2
    code = "bad-input"


class PolicyError(PrivacyGuardError):
    """The policy or a quality check says no."""

    exit_status = 3
    code = "refused"


class AttestationError(PrivacyGuardError):
    """Evidence is not genuine, or not trusted."""

    exit_status = 4
    code = "untrusted"


class UnavailableError(PrivacyGuardError):
    """A service can't be reached. Trying again may help."""

    exit_status = 5
    code = "unavailable"


def of_status(exit_status: int) -> type[PrivacyGuardError]:
    kinds = (InputError, PolicyError, AttestationError, UnavailableError)
    return next((kind for kind in kinds if kind.exit_status == exit_status), PrivacyGuardError)
