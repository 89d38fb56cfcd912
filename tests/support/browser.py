"""A page of `beamsim view` in headless Chromium, which has no network."""

import os
import shutil
from contextlib import contextmanager

import pytest
from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

FLAGS = (
    *("--headless", "--disable-gpu", "--disable-dev-shm-usage", "--window-size=1400,950"),
    *("--no-first-run", "--disable-background-networking", "--disable-component-update"),
    *("--disable-quic", "--disable-sync"),
)
MODEL = "Bokeh.documents[0].get_model_by_name(arguments[0])"
VIEW = f"Bokeh.index.find_one({MODEL})"


@contextmanager
def chromium():
    program, driver_path = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver_path):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium or its driver is absent")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0  # It does not start as root otherwise.
    for flag in [*FLAGS, *["--no-sandbox"] * is_root]:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver_path)) as driver:
        driver.set_network_conditions(offline=True, latency=0, throughput=0)
        yield Page(driver)


class Page:
    def __init__(self, driver):
        self.driver, self.run = driver, driver.execute_script

    def open(self, file):
        self.driver.get(file.absolute().as_uri())
        self.wait(lambda: self.run("return window.Bokeh?.documents[0]?.is_idle"))

    def wait(self, condition):
        """Fail unless it comes true. The page's scripts run some time after a click returns."""
        return WebDriverWait(self.driver, 20, 0.05).until(lambda _: condition())

    def errors(self):
        return [own for own in self.driver.get_log("browser") if own["level"] == "SEVERE"]

    def get(self, name, expression):
        """Some JavaScript on the named model, such as ".value"."""
        return self.run(f"return {MODEL}{expression}", name)

    def column(self, source, name):
        return self.run(f"return Array.from({MODEL}.data[arguments[1]])", source, name)

    def elements(self, name, selector):
        script = f"return [...{VIEW}.shadow_el.querySelectorAll(arguments[1])]"
        return self.run(script, name, selector)

    def point_at(self, x_m, y_m):
        """Move the real pointer to a place on the plan."""
        x, y = self.run(
            f"""const view = {VIEW}, box = view.el.getBoundingClientRect()
            return [box.x + view.frame.x_scale.compute(arguments[1]),
                    box.y + view.frame.y_scale.compute(arguments[2])]""",
            "plan",
            float(x_m),
            float(y_m),
        )
        actions = webdriver.ActionChains(self.driver, duration=0)
        actions.w3c_actions.pointer_action.move_to_location(round(x), round(y))
        actions.perform()

    def text(self):
        """All that is written on the page, in Bokeh's shadow trees too."""
        return self.run(
            """const text = (node) => /SCRIPT|STYLE/.test(node.nodeName) ? "" : node.nodeValue ??
                [...node.childNodes, ...node.shadowRoot?.childNodes ?? []].map(text).join(" ")
            return text(document.body)"""
        )
