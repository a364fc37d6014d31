"""Takes the guides' pictures from the pages that their commands write. It needs Chromium.

python -m experiments.screenshots --bid=bid.html --solar=today.html --demo=out/demo/report.html
"""

import pathlib
import shutil

from absl import app, flags
from playwright.sync_api import Page, sync_playwright

_BID = flags.DEFINE_string("bid", None, "The wind farm guide's page.", required=True)
_SOLAR = flags.DEFINE_string("solar", None, "The solar guide's page.", required=True)
_DEMO = flags.DEFINE_string("demo", None, "The demo's page.", required=True)
_OUT = flags.DEFINE_string("out", "docs/guides/pictures", "The folder to write.")

_WIDTH, _HEIGHT = 1000, 700  # Pixels.


def _open(page: Page, path: str) -> None:
    page.goto(pathlib.Path(path).resolve().as_uri())
    page.wait_for_selector(".meteogram svg")


def _plot_of_the_total(page: Page, path: str, out: pathlib.Path) -> None:
    _open(page, path)
    page.select_option("#forecast-station", "total")
    page.locator(".panel:has(.meteogram)").first.screenshot(path=out)


def main(_: list[str]) -> None:
    folder = pathlib.Path(_OUT.value)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(offline=True, viewport={"width": _WIDTH, "height": _HEIGHT})
        _plot_of_the_total(page, _BID.value, folder / "bid.png")
        _plot_of_the_total(page, _SOLAR.value, folder / "solar.png")
        _open(page, _DEMO.value)
        page.screenshot(path=folder / "report.png")


if __name__ == "__main__":
    app.run(main)
