"""Finding charts and filling in dialogs in a browser."""

from playwright.sync_api import expect


def drawn(page, label):
    """The chart of this name, once it is on the screen."""
    chart = page.get_by_role("img", name=label)
    expect(chart.locator(".trace").first).to_be_attached()
    return chart


def traces(page, label):
    return drawn(page, label).evaluate("chart => chart.data")


def submit(page, opener, button, **fields):
    page.get_by_role("button", name=opener, exact=True).first.click()
    dialog = page.get_by_role("dialog")
    for name, value in fields.items():
        dialog.locator(f"[name={name}]").fill(value)
    dialog.get_by_role("button", name=button, exact=True).click()
    expect(dialog).to_have_count(0)
