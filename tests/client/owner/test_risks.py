"""What an owner is told before she consents."""

from functools import partial

import pytest

import privacyguard as pg
from harness.programs import write_program
from harness.world import policy, rows
from privacyguard.client.owner.consent import preview_of
from tests.support import sheets

BOUNDED = {
    "fields": [
        {"name": "age", "type": "integer", "constraints": {"minimum": 0, "maximum": 120}},
        {"name": "sex", "type": "string", "constraints": {"enum": ["f", "m"]}},
    ]
}
SOMEBODY = "0x" + "11" * 20


@pytest.fixture(scope="module")
def owner(world):
    return world.owner()


@pytest.fixture(scope="module")
def shown(owner):
    def preview(table=None, program="aggregate", params=None, **keys):
        closed = {"consumers": [SOMEBODY], "owners": [owner.name]}
        operation = {"program": program, "params": params or {}}
        terms = policy(operation=operation, **closed | keys)
        return preview_of(partial(owner.publish, rows() if table is None else table, terms))

    return preview


def risks(preview):
    return {risk.code: risk.columns for risk in preview.risks}


@pytest.mark.parametrize(
    ("program", "params", "protection"),
    [
        ("aggregate", {}, "checked"),
        ("aggregate", {"min_group": 3}, "checked"),
        ("describe", {"min_group": 2}, "unchecked"),
        ("train-trees", {"max_overfit": 0.25}, "checked"),
        ("train-mlp", {"max_overfit": 0.26}, "unchecked"),
        ("dp-aggregate", {"epsilon": 1}, "private"),
    ],
)
def test_an_offers_protection_follows_its_program(shown, program, params, protection):
    assert shown(None, program, params, max_uses=5).offer.protection == protection


def test_a_built_ins_name_earns_no_protection(shown, tmp_path):
    folder = write_program(tmp_path, "return {}", name="dp-aggregate")
    assert shown(None, str(folder)).offer.protection == "unchecked"


def test_the_sentence_names_the_unit(shown):
    table = sheets.clinic().select(["NHS No.", "Days"])
    assert "about one row." in shown(table).offer.promise
    assert "about one owner." in shown(table, person="each owner").offer.promise
    assert "`NHS No.`" in shown(table, person="NHS No.").offer.promise


def test_a_sheet_of_names_under_select_star_is_not_called_private(shown):
    query = {"query": "SELECT * FROM data"}
    preview = shown(sheets.clinic(), "sql", query, consumers="anyone", owners="anyone")
    found = risks(preview)
    assert preview.offer.protection == "unchecked"
    assert found.keys() == {
        *("identifier", "repeated-person", "rows-leave", "anyone-joins", "anyone-buys")
    }
    assert {"Patient", "NHS No."} <= set(found["identifier"]) & set(found["rows-leave"])


@pytest.mark.parametrize(
    ("query", "leaves"),
    [
        ("SELECT sex, count(*) AS n, avg(age) AS age FROM data GROUP BY sex", None),
        ("SELECT max(age) FROM data", ("age",)),
        ("SELECT sex FROM data", ()),
    ],
)
def test_a_fixed_query_is_tried_on_her_rows(shown, query, leaves):
    assert risks(shown(rows(40), "sql", {"query": query})).get("rows-leave") == leaves


def test_the_id_column_is_no_risk_once_it_is_the_person(shown):
    table = sheets.clinic().select(["NHS No.", "Ward", "Days"])
    assert risks(shown(table)) == {
        "identifier": ("NHS No.",),
        "repeated-person": ("NHS No.",),
        "exact-figures": (),
    }
    assert risks(shown(table, "train-linear", person="NHS No.")) == {}


def test_a_consumer_who_may_join_is_a_risk(shown):
    assert "anyone-joins" in risks(shown(owners=[SOMEBODY]))


def test_a_private_offer_has_risks_of_its_own_and_none_for_being_open(shown):
    private = partial(
        shown, None, "dp-aggregate", {"epsilon": 1}, consumers="anyone", owners="anyone"
    )
    assert risks(private(max_uses=10, schema=BOUNDED, person="each row")) == {}
    assert risks(private(max_uses=11)) == {
        "rows-as-people": (),
        "weak-budget": (),
        "no-bounds": ("age", "sex", "note"),
    }


def test_a_risk_stops_nothing_and_is_not_published(world, owner):
    dataset = owner.publish(sheets.clinic(), policy())
    joined = world.owner().join(dataset.offer, sheets.clinic(30))
    assert risks(joined) == risks(dataset) != {}
    assert [each.risks for each in world.network.offer(dataset.offer).datasets] == [(), ()]
    assert b"identifier" not in world.ledger.numbered(dataset.offer).raw_document


def test_a_trial_on_her_rows_is_what_a_buyer_gets(world, owner):
    table, terms = sheets.clinic(), policy(person="NHS No.")
    params = {"group_by": "Ward", "metrics": "count,mean:Days"}
    offer = owner.publish(table, terms).offer
    bought = world.consumer().run(offer, params).json
    assert len(bought["groups"]) == 4
    assert pg.trial(terms, params, rows=table).json == bought
    assert world.network.trial(offer, params, rows=table).json == bought
    assert len(world.network.trial(offer, params).json["groups"]) >= 5, "mock rows have people too"
