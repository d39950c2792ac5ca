import pytest

from privacyguard.dev import demo_data
from privacyguard.tables.identifiers import identifiers
from privacyguard.tables.options import ReadOptions
from tests.support import sheets
from tests.support.models import adult


@pytest.mark.parametrize(
    ("sheet", "named", "repeated"),
    [
        (
            sheets.clinic,
            ["Patient", "NHS No.", "DOB", "Contact"],
            ["Patient", "NHS No.", "Contact"],
        ),
        (sheets.shop, ["customerId", "ship_to", "Tel"], ["customerId", "ship_to", "Tel"]),
        (sheets.survey, ["ResponseId", "IPAddress", "RecipientFirstName", "Q1"], []),
    ],
)
def test_the_columns_that_name_someone_are_found_and_no_others(sheet, named, repeated):
    found = identifiers(sheet())
    assert [each.column for each in found] == named
    assert [each.column for each in found if each.repeats] == repeated


def test_nothing_is_flagged_in_adult_or_the_demos_data():
    assert identifiers(adult()) == []
    assert identifiers(demo_data.load(None, None, None, ReadOptions()).table) == []


def test_without_rows_the_names_alone_decide():
    assert [each.column for each in identifiers(sheets.clinic()[:0])] == ["NHS No.", "DOB"]
