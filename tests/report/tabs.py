"""A browser's tab with the few actions that the tests of reviewing need, in two browsers."""

import shutil

# A page has settled once it has exchanged its decisions with the folder's store.
UNSETTLED = "#review-tools:is([hidden], :disabled, [aria-busy])"


class ChromiumTab:
    def __init__(self, page):
        self.page = page
        self.settle()

    def settle(self):
        self.page.wait_for_load_state()
        self.page.locator(UNSETTLED).wait_for(state="detached")

    def evaluate(self, expression):
        return self.page.evaluate(expression)

    def _find(self, css, index):
        return self.page.locator(css).nth(index)

    def click(self, css, index=0):
        self._find(css, index).click()

    def select(self, css, value, index=0):
        self._find(css, index).select_option(value)

    def fill(self, css, text, index=0):
        self._find(css, index).fill(text)

    def follow(self, css, index=0):
        with self.page.expect_navigation():
            self.click(css, index)
        self.settle()

    def open(self, path):
        self.page.goto(path.as_uri())
        self.settle()

    def back(self):
        self.page.go_back()
        self.settle()

    def reload(self):
        self.page.reload()
        self.settle()

    def download(self, path):
        with self.page.expect_download() as download:
            self.click("#download")
        download.value.save_as(path)
        return path

    def load(self, path):
        self.evaluate("document.getElementById('review-message').textContent = ''")
        self.page.set_input_files("#load-file", path)
        return self.page.locator("#review-message:not(:empty)").inner_text()


class FirefoxTab:
    """Needs Selenium, and firefox or firefox-esr and geckodriver on the PATH."""

    def __init__(self, path, downloads):
        from selenium import webdriver

        options = webdriver.FirefoxOptions()
        options.add_argument("-headless")
        options.binary_location = shutil.which("firefox") or shutil.which("firefox-esr")
        # As in a user's Firefox, each file gets its own storage. geckodriver turns that off.
        options.set_preference("security.fileuri.strict_origin_policy", True)
        options.set_preference("browser.download.folderList", 2)
        options.set_preference("browser.download.dir", str(downloads))
        options.set_preference("browser.download.alwaysOpenPanel", False)
        service = webdriver.FirefoxService(shutil.which("geckodriver"))
        self.driver, self._downloads = webdriver.Firefox(options, service), downloads
        self.open(path)

    def _wait(self, condition):
        from selenium.webdriver.support.wait import WebDriverWait

        return WebDriverWait(self.driver, 20, poll_frequency=0.05).until(lambda _: condition())

    def settle(self):
        is_settled = f"document.readyState === 'complete' && !document.querySelector('{UNSETTLED}')"
        self._wait(lambda: self.evaluate(is_settled))

    def evaluate(self, expression):
        return self.driver.execute_script(f"return {expression}")

    def _find(self, css, index):
        found = self.driver.find_elements("css selector", css)[index]
        self.driver.execute_script("arguments[0].scrollIntoView({block: 'center'})", found)
        return found

    def click(self, css, index=0):
        self._find(css, index).click()

    def select(self, css, value, index=0):
        self._find(css, index).find_element("css selector", f'[value="{value}"]').click()

    def fill(self, css, text, index=0):
        from selenium.webdriver import Keys

        field = self._find(css, index)
        field.send_keys(Keys.CONTROL, "a")
        field.send_keys(Keys.BACKSPACE, text)

    def follow(self, css, index=0):
        self.click(css, index)
        self.settle()

    def open(self, path):
        self.driver.get(path.as_uri())
        self.settle()

    def back(self):
        self.driver.back()
        self.settle()

    def reload(self):
        self.driver.refresh()
        self.settle()

    def download(self, path):
        self.click("#download")
        saved = self._downloads / "reviews.tsv"
        self._wait(lambda: saved.exists() and saved.stat().st_size)
        return saved.replace(path)

    def load(self, path):
        message = "document.getElementById('review-message').textContent"
        self.evaluate(f"{message} = ''")
        self.driver.find_element("id", "load-file").send_keys(str(path))
        return self._wait(lambda: self.evaluate(message))
