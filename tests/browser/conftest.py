"""This module gives each browser test its page."""

import pytest
from playwright.sync_api import expect

from tests.rig.browser import chromium, new_page

expect.set_options(timeout=30_000)


@pytest.fixture
def page():
    """Yield a new page of the worker's browser. An error on the page's console fails the test."""
    with chromium() as browser:
        opened = new_page(browser, reduced_motion="reduce")
        yield opened
        assert not opened.problems
