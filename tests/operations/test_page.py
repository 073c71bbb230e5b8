"""The live page, in Chromium."""

import json
import os

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.operations.programs import program
from tests.support.processes import Daemons, eventually, free_port
from tests.support.ticks import market, ticks_of
from volstream import limits

MARKUP = '<script>alert(1)</script><img src=x> & "#?'
TOKEN = "a-token-for-the-page"
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    path = program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser):
    context = browser.new_context(http_credentials={"username": "me", "password": TOKEN})
    page, faults = context.new_page(), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: faults.append(dialog.message))
    page.on("console", lambda line: "Failed to load" in line.text or faults.append(line.text))
    page.on("request", lambda sent: sent.url.startswith("http://127.0.0.1:") or faults.append(sent.url))
    yield page
    context.close()
    assert not [fault for fault in faults if "Failed to fetch" not in str(fault)]


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Daemons(tmp_path_factory.mktemp("page")) as daemons:
        started = daemons("--no-refit", "--window", 500)
        started.client.publish([*market(3, 300), *ticks_of([0.0], "zero"), *ticks_of([0.5, -0.6], MARKUP)])
        started.client.publish({"asset": f"N{k:04}", "return": 1e-6 * (k + 1)} for k in range(10_000))
        started.client.put_basket("trio", ["A0", "A1", "A2"])
        yield started


def names(page):
    return page.locator("#rows td:first-child")


def test_ten_thousand_assets_are_searched_sorted_and_paged(page, daemon):
    page.goto(f"http://{daemon.http}/")
    expect(page.locator("#range")).to_have_text("1–50 of 10,006")
    expect(page.locator("#daemon")).to_contain_text("lag, records0unfitted0refit queue0")
    page.fill("#search", "n12")
    expect(page.locator("#range")).to_have_text("1–50 of 100")
    page.click("th[data-sort=volatility]")
    expect(names(page).first).to_have_text("N1299")
    page.click("#next")
    expect(names(page).last).to_have_text("N1200")
    page.goto(f"http://{daemon.http}/#status=live&search=A")
    expect(names(page)).to_have_text(["A0", "A1", "A2"])


def test_an_asset_shows_the_daemons_numbers(page, daemon):
    daemon.client.set_parameters("A1", {"sigma": 0.0123})
    page.goto(f"http://{daemon.http}/#asset=A1")
    risk = daemon.client.get_forecast("A1").risks[0]
    expect(page.locator("#detail table")).to_contain_text(f"1%{100 * risk.value_at_risk:#.3g}%")
    yearly = daemon.client.get("A1").yearly_volatility
    expect(page.locator("#upper")).to_contain_text(f"Volatility, a year{100 * yearly:#.3g}%")
    pits = [point.pit for point in daemon.client.get_history("A1").points[1:] if point.HasField("pit")]
    expect(page.locator("circle.breach")).to_have_count(sum(pit < 0.01 for pit in pits))
    for label in ("Volatility", "Forecast", "Density", "Calibration"):
        expect(page.locator(f"svg[aria-label^={label}] polygon").first).to_be_attached()
    assert "NaN" not in page.inner_html("#detail")


def test_a_basket_a_bare_asset_and_a_name_of_markup_can_be_selected(page, daemon):
    page.goto(f"http://{daemon.http}/")
    for name, text in (
        ("trio", "3 members"),
        ("zero", "needs a return other than 0"),
        (MARKUP, "warming up"),
    ):
        page.fill("#search", name[:8])
        expect(names(page)).to_have_text([name])
        names(page).click()
        expect(page.locator("h2")).to_have_text(name)
        expect(page.locator("#detail")).to_contain_text(text)
    assert page.locator("body script, body img").count() == 0


def test_a_basket_shows_its_risk_and_answers_a_what_if(page, daemon):
    page.goto(f"http://{daemon.http}/#basket=trio")
    record = daemon.client.get_basket("trio").estimate.breach_record
    expect(page.locator(".light")).to_have_text(f"{record.traffic_light}: {record.recent_breaches} in 200")
    expect(page.locator("circle.breach")).to_have_count(record.breaches)
    expect(page.locator(".map rect")).to_have_count(9)
    expect(page.locator(".bars rect")).to_have_count(3)
    for field, text in (("book", "3m"), ("horizon", "5"), ("trades", "A0 -1,500,000\nconstructor 5k")):
        page.fill(f"[name={field}]", text)
    page.fill("[name=shocks]", "A1 -10")
    page.click("#what-if button")
    expect(page.locator("#answer")).to_have_text('"A1 -10" needs a % sign.')
    page.fill("[name=shocks]", "A1 -10%")
    page.click("#what-if button")
    after = daemon.client.get_risk({"A0": -5e5, "A1": 1e6, "A2": 1e6}, 5, shocks={"A1": -0.1})
    for amount in (after.volatility, after.risks[0].value_at_risk, after.shock_loss):
        expect(page.locator("#answer")).to_contain_text(f"{amount:,.0f}")
    expect(page.locator("#answer .warning")).to_contain_text("(constructor)")


# Boxes whose content is wider than they are, texts that leave their chart, and lines with a single point.
FLAWS = """() => [
  ...[...document.querySelectorAll("html, .card, .scroll, td")]
    .filter((e) => e.scrollWidth > e.clientWidth + 1),
  ...[...document.querySelectorAll("svg text")].filter((e) => {
    const own = e.getBoundingClientRect(), chart = e.ownerSVGElement.getBoundingClientRect();
    return own.left < chart.left - 1 || own.right > chart.right + 1 || own.top < chart.top - 1;
  }),
  ...[...document.querySelectorAll("polyline")].filter((e) => e.points.length < 2),
].map((e) => e.outerHTML.slice(0, 200))"""


@pytest.mark.parametrize(("kind", "name"), [("asset", "A0"), ("asset", "N0001"), ("basket", "trio")])
def test_nothing_is_clipped_at_1280_pixels(page, daemon, kind, name):
    page.set_viewport_size({"width": 1280, "height": 720})
    page.goto(f"http://{daemon.http}/#{kind}={name}")
    expect(page.locator("h2")).to_have_text(name)
    expect(names(page)).to_have_count(50)
    assert page.evaluate(FLAWS) == []


def test_it_signs_in_follows_ticks_and_reconnects(page, daemons):
    flags = "--no-refit", "--http", f"127.0.0.1:{free_port()}"
    tokens = {"VOLSTREAM_READ_TOKENS": TOKEN, "VOLSTREAM_PUBLISH_TOKENS": TOKEN}
    options = {"env": os.environ | tokens, "client": {"token": TOKEN}}
    daemon = daemons(*flags, **options)
    page.goto(f"http://{daemon.http}/")
    expect(page.locator("#range")).to_have_text("No tick has arrived yet")
    daemon.client.publish(ticks_of([0.01, -0.02]))
    expect(page.locator("#detail")).to_contain_text("Ticks2")
    daemon.kill()
    expect(page.locator("#connection")).to_have_text("reconnecting")
    daemons(*flags, **options).client.publish(ticks_of([0.01], first=2))
    expect(page.locator("#connection")).to_have_text("connected")
    expect(page.locator("#detail")).to_contain_text("Ticks3")


def test_the_data_refuses_bad_requests_in_words(daemon):
    for query in ("sort=colour", "status=sad", "warning=x", "offset=-1", f"limit={limits.TABLE_ROWS + 1}"):
        status, text = daemon.get(f"/data/table?{query}")
        assert status == 400 and text.startswith(query.partition("=")[0])
    assert daemon.get("/data/asset?name=nobody")[0] == daemon.get("/static/page.js")[0] == 404
    eventually(lambda: json.loads(daemon.get("/data/table?warning=warming_up")[1])["matches"] == 10_002)
