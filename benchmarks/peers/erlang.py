"""The share of a call centre's first customers who hang up, from the chain of how many each arrival finds."""

import numpy as np


def abandoned(customers: int, servers: int, capacity: int, lam: float, mu: float, hang_up: float) -> dict[str, float]:
    """With its derivatives, by a complex step."""

    def share(lam: complex, mu: complex, hang_up: complex) -> complex:
        present = np.arange(capacity + 1)
        waiting = np.maximum(present - servers, 0)
        leaving = np.minimum(present, servers) * mu + waiting * hang_up
        generator = np.diag(leaving[1:], -1) - np.diag(leaving)
        until_arrival = lam * np.linalg.inv(lam * np.eye(capacity + 1) - generator)
        joins = np.eye(capacity + 1)[np.minimum(present + 1, capacity)]
        # From each place in the line, a caller moves up before hanging up with a chance that telescopes.
        place = np.maximum(present - servers + 1, 0) * (present < capacity)
        quits = place * hang_up / (servers * mu + place * hang_up)
        found, total = np.eye(capacity + 1)[0], 0j
        for _ in range(customers):
            total += found @ quits
            found = found @ joins @ until_arrival
        return total / customers

    given = {"lam": lam, "mu": mu, "hang_up": hang_up}
    slopes = {name: share(**given | {name: value + 1e-20j}).imag * 1e20 for name, value in given.items()}
    return {"abandoned": share(**given).real} | slopes
