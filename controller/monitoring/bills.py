"""The one definition of the saving, and its wording. The page, `simulate` and the demo all use it."""

from dataclasses import dataclass

from controller.text import some

_NOTHING = 1e-9
_UNSEEN = 5e-4  # a share that is shown as 0.0%
_MOST_NAMED = 3


@dataclass(frozen=True, kw_only=True)
class Saving:
    """Our bill beside a baseline's, and the water that each is left with. In kWh where there are no prices."""

    bill: float  # every line of the electricity bill, and the water
    baseline_bill: float
    stored_m3: float = 0.0  # our water, less the baseline's
    stored_value: float = 0.0  # of that water: see `water_value.py`
    baseline_only_violations: tuple[str, ...] = ()  # the limits that it breaks and we keep
    our_only_violations: tuple[str, ...] = ()  # and the other way about

    @property
    def bill_saved(self) -> float:
        return self.baseline_bill - self.bill

    @property
    def saved(self) -> float:
        return self.bill_saved + self.stored_value

    @property
    def share(self) -> float | None:
        """Of the baseline's bill; None where it has none."""
        return self._share(self.saved)

    @property
    def bill_share(self) -> float | None:
        """The same, of the bills alone."""
        return self._share(self.bill_saved)

    def _share(self, amount: float) -> float | None:
        return amount / abs(self.baseline_bill) if abs(self.baseline_bill) > _NOTHING else None

    @property
    def is_only_stored(self) -> bool:
        """Whether there is a saving only because of the water in the tanks. It must then not be shown as one."""
        return self.bill_saved <= 0 and self.saved > _UNSEEN * abs(self.baseline_bill)

    def verdict(self) -> str:
        """The figure, in a sentence."""
        if self.share is None:
            return "The baseline costs nothing, so there is no saving."
        if self.is_only_stored:
            return f"No saving on the bill; it is {self.share:.1%} ahead only if the extra stored water is counted."
        result = f"saves {self.share:.1%}" if self.share >= 0 else f"costs {-self.share:.1%} more"
        return f"Pumphouse {result}, with stored water counted."

    def parts(self, unit: str) -> str:
        """The bill and the stored water, in a sentence each."""
        why = ", as water is worth more in some tanks than in others" if self.stored_m3 * self.stored_value < 0 else ""
        share = "" if self.bill_share is None else f" ({abs(self.bill_share):.1%})"
        return (
            f"The {'energy' if unit == 'kWh' else 'bill'} is {_amount(self.bill_saved, unit)}{share} "
            f"{'lower' if self.bill_saved >= 0 else 'higher'}. "
            f"The tanks hold {abs(self.stored_m3):,.0f} m³ {'more' if self.stored_m3 >= 0 else 'less'}, "
            f"which {'adds' if self.stored_value >= 0 else 'takes off'} {_amount(self.stored_value, unit)}{why}."
        )

    def caveat(self, name: str = "the baseline") -> str:
        """What makes the comparison unequal, if anything does."""
        sides = ("Pumphouse", name, self.our_only_violations), (name, "Pumphouse", self.baseline_only_violations)
        return " ".join(
            f"{one[0].upper()}{one[1:]} breaks {'a limit' if len(broken) == 1 else f'{len(broken)} limits'} "
            f"that {other} keeps: {some(broken, _MOST_NAMED)}."
            for one, other, broken in sides
            if broken
        )


def _amount(value: float, unit: str) -> str:
    return f"{abs(value):,.2f} {unit}".strip()
