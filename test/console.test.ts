import { join } from "node:path";
import { chromium } from "playwright-core";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { freePort } from "../scripts/kafka/broker.js";
import { querySchemas } from "../src/protocol/queries.js";
import { eventually, fix, served, spawnCommand, square, temporaryFile } from "./support/harness.js";
import { lacks, which } from "./support/needs.js";

describe.skipIf(lacks("chromium"))("the console", () => {
  let browser = null;
  beforeAll(async () => {
    const args = [
      "--enable-unsafe-swiftshader",
      "--use-angle=swiftshader",
      "--disable-quic",
      "--disable-background-networking",
      "--disable-component-update",
    ];
    browser = await chromium.launch({ executablePath: which("chromium") ?? which("chromium-browser"), args });
  });
  afterAll(() => browser?.close());

  async function opened(url, viewport = { width: 1360, height: 800 }) {
    const page = await browser.newPage({ viewport, reducedMotion: "reduce" });
    const problems = [];
    onTestFinished(() => page.close());
    page.setDefaultTimeout(90_000);
    page.on("console", (message) => message.type() === "error" && problems.push(message.text()));
    page.on("pageerror", (error) => problems.push(error.message));
    page.on(
      "request",
      (request) =>
        /^(blob|data):/.test(request.url()) ||
        request.url().startsWith(url) ||
        problems.push(`left the server for ${request.url()}`),
    );
    await page.goto(url);
    const shows = (selector, text) =>
      eventually(async () => expect(await page.textContent(selector)).toMatch(text), 90_000);
    /** With SCREENSHOTS set to a directory, keeps a picture there. */
    const picture = async (name) =>
      process.env.SCREENSHOTS &&
      page.waitForTimeout(2500).then(() => page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`) }));
    return { page, problems, shows, picture };
  }

  test("on the demo it draws a fence, sees an enter arrive, and runs every kind of query", async () => {
    const port = await freePort();
    const demo = spawnCommand(["demo", "--port", String(port), "--objects", process.env.SCREENSHOTS ? "2000" : "400"]);
    await eventually(() => expect(demo.stdout().toString()).toContain("console is at"));
    const { page, problems, shows, picture } = await opened(`http://127.0.0.1:${port}/`);
    await shows("#layers", /counties.*storms/);
    await eventually(async () => expect(await page.isEnabled("#time")).toBe(true));
    await shows("#no-events", /Watching/);
    await picture("live");

    await page.click("#draw-polygon");
    for (const [x, y] of [
      [560, 330],
      [840, 330],
      [840, 560],
      [560, 560],
      [560, 330],
    ])
      await page.mouse.click(x, y);
    await shows("#events", /entervan-\d+polygon-/);
    await page.locator("#events button").first().dispatchEvent("click");
    await shows("#object", /van-\d+.*Last fix.*Visits to/);
    await picture("object");

    await page.click("#query-tab");
    for (const type of Object.keys(querySchemas)) {
      await page.selectOption("#example", type);
      await page.click("#query-form [type=submit]");
      await shows("#stats", /^[1-9][\d,]* rows? (or more )?in [\d.]+ ms$/);
      expect(await page.textContent("#code")).toContain(`"type": "${type}"`);
      if (["enters", "knn", "join"].includes(type)) await picture(type);
    }
    const [download] = await Promise.all([page.waitForEvent("download"), page.click("#download")]);
    expect((await (await download.createReadStream()).toArray()).join("")).toMatch(
      /^leftId,leftStart,leftEnd,count\n\w/,
    );

    await page.fill("#time", "500");
    await shows("#clock", /UTC$/);
    await page.click("#live");
    expect(problems).toEqual([]);
  }, 300_000);

  test("at phone width it asks for a token, takes files, keeps ids as text, draws by keyboard and shows a lost link", async () => {
    const { url, db, server } = await served({ tokens: ["secret"] });
    const { page, problems, shows, picture } = await opened(`${url}/`, { width: 380, height: 760 });
    for (const token of ["wrong", "secret"]) {
      await page.fill("#sign-in[open] #token", token);
      await page.keyboard.press("Enter");
      if (token === "wrong") await shows("#sign-in-note", /refused/);
    }
    await page.waitForSelector("#welcome", { state: "visible" });
    await picture("empty");

    const id = "<img src=x onerror=alert(1)>";
    await page.setInputFiles("#file", temporaryFile("my vans.csv", `id,t,lon,lat\n${id},2026-01-01,10.5,50.5\n`));
    await shows("#notice", /1 fix in the fleet my-vans/);
    const dataTransfer = await page.evaluateHandle((text) => {
      const transfer = new DataTransfer();
      transfer.items.add(new File([text], "zones.geojson"));
      return transfer;
    }, JSON.stringify(square));
    await page.dispatchEvent("body", "drop", { dataTransfer });
    await page.click("text=Watch zones");
    await shows("#no-events", /Watching/);

    await page.press("#draw-circle", "Enter");
    for (const key of ["Space", "ArrowRight", "Space"]) await page.keyboard.press(key);
    await shows("#notice", /Watching circle-/);
    await page.mouse.move(0, 0);
    await db.ingest("my-vans", fix(id, 1, 10.5));
    await shows("#events", new RegExp(`${id.replace(/[()]/g, "\\$&")}circle-`));
    await picture("phone");
    expect(
      await page.evaluate(() => [
        document.querySelectorAll("#events img").length,
        document.documentElement.scrollWidth,
      ]),
    ).toEqual([0, 380]);
    expect(problems).toEqual([]);
    await server.close();
    await shows("#link", /Connection lost/);
  }, 300_000);
});
