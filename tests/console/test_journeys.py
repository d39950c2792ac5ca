"""The console in a real browser, on the network that `demo --console` leaves running."""

import json
from pathlib import Path

import pytest
from playwright.sync_api import expect
from starlette.responses import HTMLResponse

from harness.commands import server
from harness.world import served
from tests.support import needs
from tests.support.browser import chromium

MARKUP = '<img src=x onerror="alert(1)"><b>Wards</b>'
VISITS = "name;ward;days\n" + "".join(f"p{n};{'AB'[n % 2]};{n},5\n" for n in range(40))

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def url(browser, tmp_path_factory):
    with server(tmp_path_factory.mktemp("home"), "demo", "--console", "--owners", 2) as demo:
        yield demo["url"]


@pytest.fixture
def page(browser, url):
    """It fails the test if a page breaks its security policy, or loads from another host."""
    with browser.new_context() as context:
        page, faults, origin = context.new_page(), [], url.partition("/?")[0]
        page.set_default_timeout(60_000)
        page.on("console", lambda said: "Security" in said.text and faults.append(said.text))
        page.on("request", lambda sent: sent.url.startswith(origin) or faults.append(sent.url))
        page.goto(url)
        yield page
        assert faults == []


def follow(page, name):
    page.get_by_role("link", name=name).first.click()


def press(page, name):
    page.get_by_role("button", name=name).click()


def act_as(page, account):
    page.get_by_label("Account").select_option(account)
    with page.expect_navigation():
        press(page, "Switch")


def upload(page, text):
    follow(page, "Share data")
    file = {"name": "visits.csv", "mimeType": "text/csv", "buffer": text.encode()}
    page.get_by_label("Your table").set_input_files(file)


def downloaded(page, name):
    with page.expect_download() as download:
        follow(page, name)
    return Path(download.value.path()).read_text("utf-8-sig")


def test_an_owner_goes_from_upload_to_withdrawal_and_a_consumer_from_search_to_download(page):
    main = page.get_by_role("main")
    act_as(page, "stranger")
    follow(page, "My data")
    expect(main).to_contain_text("You have shared nothing yet")
    upload(page, VISITS)
    press(page, "Read the file")
    expect(main).to_contain_text("40 rows and 3 columns")
    expect(main).to_contain_text("decimal comma")
    page.get_by_role("checkbox", name="name").uncheck()
    page.get_by_role("textbox", name="Name", exact=True).fill(MARKUP)
    page.get_by_label("Who may use it").fill("lab")
    page.get_by_label("Price").fill("a lot")
    press(page, "See what becomes public")
    expect(page.get_by_label("Price")).to_have_attribute("aria-invalid", "true")
    expect(page.get_by_role("textbox", name="Name", exact=True)).to_have_value(MARKUP)
    expect(page.get_by_role("checkbox", name="name")).not_to_be_checked()
    page.get_by_label("Price").fill("0.05 ETH")
    page.get_by_label("Price").press("Enter")
    expect(main).to_contain_text("One account may compute totals and averages over groups of")
    expect(main).to_contain_text("These columns are not sent at all: name.")
    press(page, "Confirm and share")
    expect(page.get_by_role("status")).to_contain_text("Your dataset is in offer")

    act_as(page, "lab")
    follow(page, "Market")
    page.get_by_label("Search offers").fill("WARDS days")
    press(page, "Search")
    expect(main.get_by_role("listitem")).to_have_count(1)
    follow(page, MARKUP)
    expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
    expect(main.locator("img, b")).to_have_count(0)
    expect(main).to_contain_text("accepts it, but its attestation is simulated")
    expect(main).to_contain_text("def combine(")
    follow(page, "Run it")
    page.get_by_role("checkbox", name="ward", exact=True).check()
    page.get_by_role("checkbox", name="mean:days").check()
    press(page, "Try it for free")
    expect(main).to_contain_text("On mock rows")
    press(page, "Get the price")
    page.get_by_role("button", name="Pay 0.05 ETH and run").dblclick()
    expect(main).to_contain_text("Checked: these files came from this program")
    expect(page.get_by_role("figure", name="mean:days")).to_contain_text("20.5")
    assert json.loads(downloaded(page, "result.json"))["groups"] == [
        {"ward": "A", "count": 20, "mean:days": 19.5},
        {"ward": "B", "count": 20, "mean:days": 20.5},
    ]

    act_as(page, "stranger")
    follow(page, "My data")
    assert len(downloaded(page, "Export as CSV").splitlines()) == 2
    press(page, "Withdraw 0.049 ETH")
    expect(page.get_by_role("status")).to_have_text("You collected 0.049 ETH.")
    page.get_by_text("Revoke", exact=True).click()
    press(page, "Revoke for good")
    expect(page.get_by_role("status")).to_contain_text("The dataset is revoked")
    expect(page.get_by_role("note")).to_contain_text("Attestation is simulated")


def test_a_refused_file_says_why_beside_the_option_that_settles_it(page):
    upload(page, needs.shared("files/bad-ambiguous-dates.csv").read_text())
    press(page, "Read the file")
    expect(page.get_by_role("alert")).to_contain_text("In visits.csv, line 2, column `visit`")
    expect(page.get_by_label("Dates")).to_be_focused()
    page.get_by_label("Dates").select_option("dmy")
    press(page, "Read again")
    expect(page.get_by_role("table")).to_contain_text("2024-04-03")


def test_an_unlisted_consumer_is_refused_before_she_can_pay(page):
    act_as(page, "stranger")
    follow(page, "Demo study")
    follow(page, "Run it")
    page.get_by_label("epochs").fill("7")
    press(page, "Get the price")
    expect(page.get_by_role("alert")).to_contain_text("doesn't list")
    expect(page.get_by_label("epochs")).to_have_value("7")
    expect(page.get_by_role("button", name="Pay")).to_have_count(0)


def test_a_browser_without_the_token_and_a_page_of_another_origin_get_nothing(browser, url):
    origin = url.partition("/?")[0]
    form = f'<form method="post" action="{origin}/account"><button name="account" value="lab">Go'
    with browser.new_context() as context, served(lambda _: HTMLResponse(form)) as other:
        page = context.new_page()
        assert page.goto(origin).status == page.goto(f"{origin}/?token=guess").status == 403
        page.goto(url)
        assert page.url == f"{origin}/"
        act_as(page, "owner-1")
        page.goto(other)
        with page.expect_response(f"{origin}/account") as answer:
            press(page, "Go")
        assert answer.value.status == 403
        page.goto(origin)
        expect(page.get_by_label("Account")).to_have_value("owner-1")
