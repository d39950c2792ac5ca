"""What owners and consumers have in common."""

from privacyguard.client.actor import Actor


class Account:
    name: str
    address: str

    def __init__(self, actor: Actor) -> None:
        self._actor, self._session = actor, actor.session
        self.name, self.address = actor.name, actor.address

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name} {self.address}>"

    def withdraw(self) -> int:
        """Collects earnings, fees and refunds, and returns their sum."""
        return self._actor.withdraw()
