"""The population on which the laterality model was validated, and its score for anyone else."""

from collections.abc import Mapping
from dataclasses import replace

from bids_flipqc.bids.demographics import Age, Demographics
from bids_flipqc.catalogue import Code
from bids_flipqc.checks.laterality.result import LateralityResult, UndecidedReason
from bids_flipqc.findings import Explanation, explain

# The model was trained and tested on adults only.
MIN_AGE_YEARS = 18
# A greater age is not in years, or is a placeholder, so it does not show that this is an adult.
_MAX_AGE_YEARS = 120
# The reason codes of an UNDECIDED result of a human who is, or may be, a child.
CHILD_REASONS = frozenset(
    {
        UndecidedReason.AGE_NOT_VALIDATED,
        UndecidedReason.AGE_UNREADABLE,
        UndecidedReason.IMMATURE_BRAIN,
        UndecidedReason.THIN_SKULL,
    }
)
# With these the score is only advice, and does not count towards the adults' mean.
ADVICE_REASONS = CHILD_REASONS | {UndecidedReason.SPECIES_NOT_VALIDATED}
# The key of `Record.options` that `population_setting` fills.
POPULATION_OPTION = "population"
_ADULT = "adult"


def restrict_to_validated(result: LateralityResult, who: Demographics) -> LateralityResult:
    """Make a result of any release UNDECIDED, with its score as advice, for a child or animal.

    `who` is what is declared of the participant in the session of the T1w.
    """
    why = _why_not_validated(who)
    if why is None:
        return result
    kept = tuple(each for each in result.findings if each.code != Code.ANATOMICAL_MIRRORED)
    return replace(as_advice(why, result.score), findings=kept)


def population_setting(
    who: Demographics, suffix: str, stored: Mapping[str, object] | None = None
) -> dict[str, object]:
    """Return the entry of a record's options that holds a declared age or species, if it matters.

    Age matters only to the laterality of a T1w, and species to every image. Every adult age gives
    the same entry, since it gives the same result. While a table is not fetched, the entry of the
    `stored` options holds, unless that table has changed, or one at hand that declares a child has.
    """
    child_age = who.age if who.age and not _is_adult(who.age) else None
    decisive_tables = who.unfetched | ({child_age.table} if child_age else set())
    if who.unfetched and stored is not None and not decisive_tables & who.changed:
        return {key: value for key, value in stored.items() if key == POPULATION_OPTION}
    if who.species and not who.is_human:
        return {POPULATION_OPTION: who.species.name}
    if suffix != "T1w":
        return {}
    if child_age:
        return {POPULATION_OPTION: child_age.text}
    if who.unreadable:
        return {POPULATION_OPTION: "unreadable"}
    return {POPULATION_OPTION: _ADULT} if who.age else {}


def why_population_changed(
    options: Mapping[str, object], who: Demographics, suffix: str
) -> Explanation | None:
    """Explain that a record's options hold another declared age or species, if they do.

    Adding an adult's age is no change, because no verdict then becomes wrong.
    """
    stored = options.get(POPULATION_OPTION)
    declared = population_setting(who, suffix, options).get(POPULATION_OPTION)
    if stored == declared or (stored, declared) == (None, _ADULT):
        return None
    return explain(
        "population_changed", "Since this result was made, the declared age or species has changed."
    )


def as_advice(why: Explanation, score: float | None) -> LateralityResult:
    """Make an UNDECIDED result whose score is advice. `why` has one of the `ADVICE_REASONS`."""
    if score is not None:
        why = why.extend(
            " The score of {score:+.2f} (+1 is typical of adults, and -1 of their mirror images) "
            "is advice, and confirms nothing.",
            score=score,
        )
    return LateralityResult.undecided(why, score)


def _is_adult(age: Age) -> bool:
    return MIN_AGE_YEARS <= age.years <= _MAX_AGE_YEARS


def _why_not_validated(who: Demographics) -> Explanation | None:
    if who.species and not who.species.is_human:
        return explain(
            UndecidedReason.SPECIES_NOT_VALIDATED,
            "{table} gives the species as {species}, and the laterality model is of humans.",
            table=who.species.table,
            species=who.species.name,
        )
    if who.age is None or _is_adult(who.age):
        if not who.unreadable:
            return None
        return explain(
            UndecidedReason.AGE_UNREADABLE,
            "The age cannot be read from {table}, so it may be a child's, and the laterality model "
            "is validated only on adults.",
            table=who.unreadable,
        )
    why = explain(
        UndecidedReason.AGE_NOT_VALIDATED,
        "{table} gives the age as {age}, and the laterality model is validated only on adults of "
        "{min_age_years} years or more.",
        table=who.age.table,
        age=who.age.text,
        age_years=who.age.years,
        min_age_years=MIN_AGE_YEARS,
    )
    if who.age.years > _MAX_AGE_YEARS:
        return why.extend(" No one is that old: check the Units in the table's JSON sidecar.")
    return why
