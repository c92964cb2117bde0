"""A target redemption forward: it ends once its gains reach a target."""

from dml_lightning import Contract


class Tarf(Contract):
    """Each date pays the gain over `strike`, less `leverage` times the loss.

    The date that reaches the target pays its gain in full, and later dates pay nothing.
    """

    state = {"gained": 0.0}
    strike = 1.0
    leverage = 2.0
    target = 0.25

    def advance(self, date, spots, state):
        gain, loss = (spots[:, 0] - self.strike).relu(), (self.strike - spots[:, 0]).relu()
        gained = state["gained"] + gain
        return gain - self.leverage * loss, {"gained": gained, "alive": gained < self.target}
