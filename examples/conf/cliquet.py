"""A cliquet: at maturity, it pays the sum of its periods' capped returns."""

from dml_lightning import Contract


class Cliquet(Contract):
    """Each return lies between `floor` and `cap`, and their sum is at least 0."""

    state = {"fixing": 1.0, "total": 0.0}  # the spot at the period's start, and the returns so far
    cap = 0.05
    floor = -0.05

    def advance(self, date, spots, state):
        capped = (spots[:, 0] / state["fixing"] - 1).clamp(self.floor, self.cap)
        total = state["total"] + capped
        cash = total.relu() if date == self.last_date else 0
        return cash, {"fixing": spots[:, 0], "total": total}
