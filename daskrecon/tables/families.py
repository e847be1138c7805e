"""The columns and names of each family in a table, as its `Family` object declares them."""

from daskrecon.distributions.families import FAMILIES, PARAMETERS
from daskrecon.errors import suggest
from daskrecon.tables.vocabulary import COLUMNS, fold

# Every column that has a meaning of its own, by our name for it.
KNOWN_COLUMNS = [*dict.fromkeys([*COLUMNS, *PARAMETERS])]

_SPELLINGS = {
    spelling.replace("_", ""): name
    for name, family in FAMILIES.items()
    for spelling in (name, *family.other_names)
}


def family_named(text: str) -> str | None:
    return _SPELLINGS.get(fold(text).replace("_", ""))


def unknown_family(name: str) -> str:
    return (
        f"unknown family {name!r}.{suggest(name, FAMILIES)} The families are {', '.join(FAMILIES)}."
    )


def needs_only_a_mean(family: str | None) -> bool:
    return family is not None and FAMILIES[family].scalars == ("mu",)


def families_with(parameters: set[str]) -> list[str]:
    """The families that these parameters describe, with none lacking and none left over."""
    return [
        name
        for name, family in FAMILIES.items()
        if parameters <= set(family.scalars)
        and all(parameters.intersection(either) for either in family.columns)
    ]
