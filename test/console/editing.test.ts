import { describe, expect, test } from "vitest";
import { useBrowser } from "../support/browser.js";
import {
  box,
  client,
  collection,
  eventually,
  fix,
  served,
  serveProcess,
  T0,
  temporaryFile,
  wakeline,
} from "../support/harness.js";
import { lacks } from "../support/needs.js";
import { receiver, refuse } from "../support/receiver.js";
import { colourAt, tileServer } from "../support/tiles.js";

const MARKUP = "<img src=x onerror=alert(1)>";

describe.skipIf(lacks("chromium"))("the console", () => {
  const open = useBrowser();

  test("draws, names, reshapes and deletes a fence, and makes, edits and removes watches with a webhook", async () => {
    const [{ url, db }, hook] = [await served(), await receiver(refuse(500))];
    await db.ingest("vans", fix("a", 0, 10.5));
    const { page, problems, shows, press, tab, field, picture } = await open(url, { hash: "#map=12,50.5,10.5" });
    await shows(/aDec 31, 2025/);
    await page.click("#map");
    await shows("‹ Alla");
    await page.goto(`${url}/#tab=fences`);
    await press("Draw polygon");
    for (const [x, y] of [
      [300, 300],
      [600, 300],
      [600, 550],
      [300, 550],
      [300, 300],
    ])
      await page.mouse.click(x, y);
    await field("Name").fill("Yard");
    await press("Save");
    await press("Yard");
    const ringOf = async () => (await db.getFeatures("drawn")).features[0].geometry.coordinates[0];
    const before = await ringOf();
    await field("Name").fill(MARKUP);
    await page
      .locator(".handle")
      .first()
      .dragTo(page.locator("#map"), { targetPosition: { x: 150, y: 200 } });
    await page.locator(".handle").nth(1).press("ArrowRight");
    await picture("fence");
    await press("Save");
    await shows(MARKUP, ".list");
    expect((await ringOf()).map((corner, at) => String(corner) === String(before[at]))).toEqual([
      false,
      false,
      true,
      true,
      false,
    ]);

    await tab("watches");
    await press("Edit vans-drawn");
    await field("Only above").fill("36");
    await field("Webhook").fill(hook.url);
    await press("Save");
    await shows(/vans in drawn, over 36 km\/h.*all delivered/);
    await db.ingest("vans", fix("a", 1, 10.5, 50.5, { speed: 11 }));
    await shows(/failing, 1 waiting.*500/);
    hook.answer = (response) => response.end();
    await shows(/all delivered/);
    for (const [kind, label, summary] of [
      ["silence", "For (minutes)", "silent for 7m"],
      ["near", "Within", "within 7 m of each other"],
    ]) {
      await press("New watch");
      await field("Name").fill(kind);
      await field("Tell me").selectOption(kind);
      await field(label).fill("7");
      await press("Save");
      await shows(summary);
    }
    await picture("watches");
    await tab("events");
    await shows(`entera${MARKUP}`);
    await tab("watches");
    for (const name of ["Edit vans-drawn", "Delete watch", "Really delete?"]) await press(name);
    await tab("fences");
    for (const name of [MARKUP, "Delete fence", "Really delete?"]) await press(name);
    await eventually(async () => expect((await db.getFeatures("drawn")).features).toEqual([]));
    expect([(await db.listWatches()).map(({ name }) => name), await db.listSinks(), problems]).toEqual([
      ["near", "silence"],
      [],
      [],
    ]);
  });

  test("at phone width it asks for a token, takes files, keeps ids as text, draws by keyboard and shows a lost link", async () => {
    const { url, db, server } = await served({ tokens: ["secret"] });
    const { page, problems, shows, press, tab, field, picture } = await open(url, {
      viewport: { width: 380, height: 760 },
    });
    for (const token of ["wrong", "secret"]) {
      await field("Token").fill(token);
      await page.keyboard.press("Enter");
      if (token === "wrong") await shows(/refused/, "#sign-in");
    }
    await shows(/No fleets yet/, "#welcome");
    await page.setInputFiles(
      "[type=file]",
      temporaryFile("my vans.csv", `id,t,lon,lat\n${MARKUP},2026-01-01,10.5,50.5\n`),
    );
    await shows(MARKUP);
    await picture("phone");
    for (const name of ["Old", "New"]) {
      const zones = JSON.stringify(collection([box(name.toLowerCase(), 10, 50, 11, 51, { name })]));
      await page.setInputFiles("[type=file]", temporaryFile("zones.geojson", zones));
      await eventually(async () =>
        expect((await db.getFeatures("zones")).features).toMatchObject([{ properties: { name } }]),
      );
    }
    await page.getByRole("tab", { name: "vehicles" }).focus();
    for (const key of ["ArrowRight", "ArrowRight"]) await page.keyboard.press(key);
    await page.getByRole("button", { name: "Draw circle" }).press("Enter");
    for (const key of ["Space", "ArrowRight", "Space"]) await page.keyboard.press(key);
    await page.waitForSelector("[name=name]:focus");
    await page.keyboard.type("Gate\n");
    await eventually(async () => expect(await db.listWatches()).toHaveLength(1));
    await db.ingest("my-vans", fix(MARKUP, 1, 10.5));
    await tab("events");
    await press("Replay");
    await shows(`${MARKUP}Gate`);
    await picture("phone-replay");
    const sizes = await page.evaluate(() => [
      document.querySelectorAll("main img").length,
      document.documentElement.scrollWidth,
    ]);
    expect([sizes, problems]).toEqual([[0, 380], []]);
    await server.close();
    await shows(/Connection lost/, "#link");
  });

  test("a fence that has ended keeps its name", async () => {
    const { url, db } = await served();
    await db.putFeatures(
      "orders",
      box("o-17", 10, 50, 11, 51, { name: "Bakery", validFrom: T0, validTo: T0 + 60_000 }),
    );
    await db.putWatch("doors", { fleet: "vans", layer: "orders" });
    await db.ingest("vans", fix("a", 1, 10.5));
    const { shows } = await open(url, { hash: "#tab=events" });
    await shows(/Bakery/);
  });

  test("draws the streets of vector tiles", async () => {
    const { url } = await serveProcess(["--ephemeral", "--map-style", `${(await tileServer()).url}/vector.pmtiles`]);
    const { page, problems, press } = await open(url, { hash: "#map=3,40,10" });
    await press("Streets");
    await eventually(async () => expect(await colourAt(page, 200, 600)).toBe("#1b2740"));
    expect(problems).toEqual([]);
  });

  test.each([
    ["style.json", /\.png/],
    ["city.pmtiles", /pmtiles 134/],
  ])("a scoped token sees its scope, and the streets of %s only once it asks", async (name, tile) => {
    const [tiles, secret] = [await tileServer(), ["--jwt-secret", "s".repeat(32)]];
    const { url } = await serveProcess([
      "--ephemeral",
      "--token",
      "admin",
      ...secret,
      "--map-style",
      `${tiles.url}/${name}`,
    ]);
    const db = await client(url, { token: "admin" });
    for (const fleet of ["other", "vans"]) await db.ingest(fleet, [fix("own", 0, 10), fix("hidden", 0, 11)]);
    const { stdout: token } = await wakeline([
      "token",
      ...secret,
      "--role",
      "read",
      "--fleet",
      "vans",
      "--id",
      "own",
      "--expires",
      "1h",
    ]);
    const { page, problems, elsewhere, shows, press, field } = await open(url);
    await field("Token").fill(token);
    await press("Connect");
    await shows(/own.*1 vehicle$/);
    expect(await page.textContent("body")).not.toMatch(/other|hidden/);
    expect(elsewhere).toEqual([]);
    for (const act of [() => press("Streets"), () => page.reload()]) {
      tiles.asked.length = 0;
      await act();
      await eventually(() => expect(tiles.asked.join()).toMatch(tile));
    }
    expect(problems).toEqual([]);
  });
});
