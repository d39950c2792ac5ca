"""What `query` refuses before payment. A refusal names the part, and what to write instead."""

import random

import pytest

from harness import queries
from tests.support.asking import prepared

TABLE = queries.table(random.Random(0), 0, people=1)
COUNT = "SELECT count(*) FROM data"


@pytest.mark.parametrize(
    ("sql", "words"),
    [
        ("SELECT * FROM data", "`\\*` would give rows"),
        ("SELECT s FROM data", "`s` would give rows. Put it in GROUP BY"),
        ("SELECT 1 FROM data", "asks for no figure"),
        ("SELECT max(x) FROM data", "`max\\(x\\)` is one person's value. Use quantile_cont"),
        ("SELECT s, min(x) FROM data GROUP BY ALL", "one person's value"),
        ("SELECT avg(x * 1000) FROM data", "bare column"),
        ("SELECT sum(CASE WHEN n = 1 THEN 1e9 END) FROM data", "bare column"),
        ("SELECT avg(s) FROM data", "`s` is text, and a number is needed"),
        ("SELECT sum(DISTINCT n) FROM data", "Only count takes DISTINCT"),
        ("SELECT count(DISTINCT s) FROM data", "Group by it"),
        ("SELECT quantile_cont(x, 1) FROM data", "between 0 and 1"),
        ("SELECT count(*) FILTER (WHERE b) FROM data", "Put the condition in WHERE"),
        ("SELECT sum(x) OVER () FROM data", "is a window"),
        ("SELECT sum(x ORDER BY n) FROM data", "not allowed in that form"),
        ("SELECT person, count(*) FROM data GROUP BY 1", "can only be counted"),
        ("SELECT avg(person) FROM data", "can only be counted"),
        (f"{COUNT} WHERE person % 2 = 0", "can only be counted"),
        (f"{COUNT} WHERE x > (SELECT avg(x) FROM data)", "is a subquery"),
        (f"{COUNT} WHERE avg(x) > 1", "HAVING"),
        (f"{COUNT} WHERE s::INT > 1", "is a cast"),
        (f"{COUNT} WHERE CAST(t AS DATE) = d", "date_trunc"),
        (f"{COUNT} WHERE s LIKE s", "a pattern in quotes"),
        (f"{COUNT} WHERE s LIKE 'a' ESCAPE 'b'", "Use LIKE"),
        (f"{COUNT} WHERE regexp_matches(s, 'a')", "Use LIKE"),
        (f"{COUNT} WHERE replace(s, 'a', 'b') = s", "Use LIKE"),
        (f"{COUNT} WHERE s || s = s", "joins texts"),
        (f"{COUNT} WHERE error('x')", "`error\\('x'\\)` is not allowed"),
        (f"{COUNT} WHERE date_trunc(s, d) = d", "has to be one of these"),
        (f"{COUNT} WHERE d + INTERVAL (n) DAY > d", "whole number"),
        (f"{COUNT} WHERE d > '14 March'", "is no date"),
        (f"{COUNT} WHERE n = '1'", "is text, and a number is needed"),
        (f'{COUNT} WHERE s = "A"', "single quotes"),
        (f"{COUNT} WHERE s = '{'a' * 201}'", "over 200 bytes"),
        (f"{COUNT} WHERE n = $1", "not allowed"),
        (f"{COUNT} GROUP BY ROLLUP (s)", "ROLLUP"),
        (f"{COUNT} GROUP BY 2", "no position"),
        (f"{COUNT} GROUP BY 1", "can't stand there"),
        (f"{COUNT} ORDER BY x", "would give rows"),
        (f"{COUNT} HAVING count(*) LIKE 'a'", "text is needed"),
        (f"{COUNT} LIMIT 10%", "LIMIT in rows"),
        (f"{COUNT} USING SAMPLE 10", "SAMPLE"),
        (f"{COUNT} a JOIN data b USING (n)", "no other table, join"),
        ("SELECT count(*) FROM 'rows.csv'", "Write FROM data"),
        ("SELECT count(*) FROM range(9)", "Write FROM data"),
        (f"WITH a AS (SELECT 1) {COUNT}", "WITH"),
        (f"{COUNT} UNION {COUNT}", "UNION"),
        (f"{COUNT}; {COUNT}", "one SELECT"),
        ("DROP TABLE data", "one SELECT"),
        ("", "one SELECT"),
        ("SELEC 1", "syntax error"),
        ("SELECT count(*) AS a, sum(x) AS a FROM data", "name of its own"),
        (f"{COUNT} -- {'a' * 8192}", "the limit is 8,192"),
        (f"{COUNT} WHERE {'(' * 65}b{')' * 65}", "64 levels"),
        (f"{COUNT} WHERE n{' + 1' * 1500} > 0", "64 levels"),
        (f"{COUNT} WHERE {'NOT ' * 1500}b", "64 levels"),
        (
            f"SELECT {'CASE ' * 30}n{' WHEN 1 THEN 1 WHEN 2 THEN 2 END' * 30} FROM data",
            "between CASE",
        ),
        (
            "SELECT n AS a0, "
            + ", ".join(f"a{n} + a{n} AS a{n + 1}" for n in range(40))
            + " FROM data",
            "parts",
        ),
    ],
    ids=lambda text: text[:50],
)
def test_a_query_is_refused(sql, words):
    with pytest.raises(ValueError, match=words):
        prepared("query", TABLE, {"sql": sql})


def test_sixty_levels_are_allowed():
    assert prepared("query", TABLE, {"sql": f"{COUNT} WHERE {'abs(' * 60}n{')' * 60} > 0"})


@pytest.mark.parametrize(
    "where", ["b GROUP BY s", "b LIMIT 1", "b; SELECT 1", "b UNION SELECT 1", "s"]
)
def test_a_where_parameter_is_one_condition(where):
    with pytest.raises(ValueError, match=r"one condition|one SELECT|UNION|true or false"):
        prepared("regress", TABLE, {"target": "x", "covariates": "n", "where": where})
