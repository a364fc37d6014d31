"""Opens a page in the browser, and reads its plots."""

import contextlib

import numpy as np


@contextlib.contextmanager
def opened(browser, path, **device):
    """Fails on any error in the console, and on any request but that for the page."""
    page, faults = browser.new_page(offline=True, **device), []
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", faults.append)
    page.on("dialog", faults.append)
    page.on("request", lambda request: request.url != path.as_uri() and faults.append(request.url))
    page.goto(path.as_uri())
    yield page
    page.close()
    assert not faults


def drawn(page, selector, trace):
    script = "(plot, name) => plot.data.find((trace) => trace.name === name).y"
    return np.array(page.locator(selector).first.evaluate(script, trace), float)
