import { join } from "node:path";
import { afterAll, beforeAll, expect, onTestFinished } from "vitest";
import { launchChromium } from "../../scripts/chromium.js";
import { eventually } from "./harness.js";

/** Chromium for the tests of a file. Gives the function that opens a page, and notes its errors and its requests elsewhere. */
export function useBrowser() {
  let browser = null;
  beforeAll(async () => {
    browser = await launchChromium();
  });
  afterAll(() => browser?.close());
  return async (url, { hash = "", ...options } = {}) => {
    const settings = { viewport: { width: 1360, height: 800 }, locale: "en-US", timezoneId: "America/Chicago" };
    const page = await browser.newPage({ ...settings, reducedMotion: "reduce", ...options });
    const [problems, elsewhere] = [[], []];
    onTestFinished(() => page.close());
    page.setDefaultTimeout(45_000);
    page.on("console", (message) => message.type() === "error" && problems.push(message.text()));
    page.on("pageerror", (error) => problems.push(error.message));
    page.on(
      "request",
      (request) =>
        /^(blob|data):/.test(request.url()) || request.url().startsWith(url) || elsewhere.push(request.url()),
    );
    await page.goto(`${url}/${hash}`);
    return {
      page,
      problems,
      elsewhere,
      shows: (text, selector = "[role=tabpanel]") =>
        eventually(async () => expect(await page.textContent(selector)).toMatch(text), 45_000),
      press: (name) => page.getByRole("button", { name, exact: true }).click(),
      tab: (name) => page.getByRole("tab", { name }).click(),
      field: (label) => page.getByLabel(label).and(page.locator("input, select")).first(),
      /** With SCREENSHOTS set to a directory, keeps a picture there. */
      picture: async (name) =>
        process.env.SCREENSHOTS &&
        page.waitForTimeout(1500).then(() => page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`) })),
    };
  };
}
