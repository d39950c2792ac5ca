"""What owners and consumers have in common."""

from privacyguard.client.signer import Signer


class Party:
    name: str
    address: str

    def __init__(self, signer: Signer) -> None:
        self._signer, self._connection = signer, signer.connection
        self.name, self.address = signer.name, signer.address

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name} {self.address}>"

    def withdraw(self) -> int:
        """Collects earnings, fees and refunds, and returns their sum."""
        return self._signer.withdraw()
