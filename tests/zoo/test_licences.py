import warnings

import pytest

import sleepzoo
from sleepzoo.zoo.config import About
from sleepzoo.zoo.licences import Terms, pass_on_licence, strictest, terms_of


def about(licence):
    return About(name="parent", licence=licence)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        (Terms.MIT_OR_BSD, ["MIT", "mit", "BSD-3-Clause", "BSD 2-Clause", "0BSD"]),
        (Terms.OTHER_PERMISSIVE, ["Apache-2.0", "CC-BY-4.0", "CC0-1.0"]),
        (Terms.UNRECOGNISED, ["unknown", "", "MIT, for research only", "Limited", "CC-BY-ND-4.0", "Acme Inc"]),
        (Terms.COPYLEFT, ["AGPL-3.0", "GPL-3.0-or-later", "LGPL-2.1", "CC BY-SA 4.0", "MIT AND GPL-2.0"]),
        (Terms.NON_COMMERCIAL, ["CC-BY-NC-4.0", "CC BY-NC-SA 4.0", "PolyForm-Noncommercial-1.0.0"]),
    ],
)
def test_licences_are_told_apart(terms, names):
    assert {name: terms_of(name) for name in names} == dict.fromkeys(names, terms)


def test_the_strictest_licence_wins_and_none_that_restricts_is_lost():
    assert strictest(["MIT", "AGPL-3.0", "Apache-2.0"]) == "AGPL-3.0"
    assert strictest(["MIT", "unknown"]) == "unknown"
    both = strictest(["AGPL-3.0", "MIT", "CC-BY-NC-4.0"])
    assert both == strictest([both, "AGPL-3.0"]) == "CC-BY-NC-4.0 AND AGPL-3.0"


@pytest.mark.parametrize("licence", ["AGPL-3.0", "CC-BY-NC-4.0"])
def test_a_binding_licence_overrules_the_makers_choice(licence):
    with pytest.warns(sleepzoo.SleepzooWarning, match=f"must keep its licence, {licence}, not MIT"):
        assert pass_on_licence([about("MIT"), about(licence)], "MIT") == licence


def test_a_free_licence_leaves_the_choice_to_the_maker():
    with warnings.catch_warnings(action="error"):
        assert pass_on_licence([about("MIT")], "Apache-2.0", otherwise="MIT") == "Apache-2.0"
        assert pass_on_licence([about("MIT")], otherwise="MIT") == "MIT"


def test_the_weights_that_ship_are_free_and_learned_only_from_free_ones():
    rows = [row for row in sleepzoo.list_models() if row["status"] in ("embedded", "pullable")]
    bound = [row["name"] for row in rows if terms_of(row["licence"]) != Terms.MIT_OR_BSD]
    assert {"gssc-v1", "ensemble-gssc", "seqsleepnet-mass"} <= set(bound)
    for row in rows:
        if row["status"] == "embedded":
            assert [name for name in bound if name == row["name"] or name in row["training_data"]] == []
