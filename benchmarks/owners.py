"""Fresh accounts on a devnet."""

from itertools import count

_numbers = count()


def make_owners(network, size, *, funded):
    """One without ether signs, and the keeper enrols her in a batch."""
    names = [f"owner-{next(_numbers)}" for _ in range(size)]
    for name in names:
        network._connection.keystore.create(name, funded=funded)
    return [network.owner(name) for name in names]
