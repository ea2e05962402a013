import { describe, expect, test } from "vitest";
import { freePort } from "../../scripts/kafka/broker.js";
import { querySchemas } from "../../src/protocol/queries.js";
import { useBrowser } from "../support/browser.js";
import { eventually, spawnCommand } from "../support/harness.js";
import { lacks } from "../support/needs.js";

describe.skipIf(lacks("chromium"))("the console on the demo", () => {
  const open = useBrowser();

  test("shows vehicles, a day, events, a replay and every report, and keeps its view in the address", async () => {
    const port = await freePort();
    const demo = spawnCommand(["demo", "--port", String(port), "--objects", "60"]);
    await eventually(() => expect(demo.stdout().toString()).toContain("console is at"));
    const { page, problems, elsewhere, shows, press, tab, field, picture } = await open(`http://127.0.0.1:${port}`);
    await shows(/van-03.*2\dm ago.*60 vehicles/);
    await field("Colour by").selectOption("status");
    await shows(/delivering/, "#legend");
    await picture("live");

    await field("Search vehicles").fill("van-12");
    await shows(/1 vehicle$/);
    await page.click(".vehicles button");
    await shows(/\d+ trips? · \d+ stays? · .*Drove [\d.]+ k?m/);
    expect(await page.locator(".lane.trips i, .timeline polyline").count()).toBeGreaterThan(1);
    await picture("vehicle");

    await tab("events");
    await field("Watch").selectOption("speeding");
    await shows(/entervan-\d+School zone/);
    await field("Watch").selectOption("silence");
    await shows(/silentvan-07.*silentvan-03/);
    await field("Watch").selectOption("districts");
    await press("Replay");
    await field("Speed").selectOption("600");
    await shows(/leavevan-\d+(Downtown|Campus)/);
    await picture("replay");
    await press("Go live");

    await tab("reports");
    const hasRows = () => shows(/^[1-9][\d,]* rows? (or more )?in [\d.]+ ms$/, "[role=tabpanel] output");
    for (const [report, cell] of [
      ["visits", /Downtown/],
      ["trips", /[\d.]+ km/],
      ["mileage", /van-\d+.*[\d.]+ km/],
      ["nearest", /km\/h/],
      ["approaches", /\d:\d\d:\d\d\s[AP]M/],
      ["site", /Downtown.*\d+h \d+m/],
    ]) {
      await field("Report").selectOption(report);
      if (report === "visits" || report === "site") await field("Layer").selectOption("districts");
      await press("Run");
      await shows(cell, "tbody");
    }
    await picture("report");
    await press("fence");
    await shows(/^Campus.*Downtown.*East Side/, "tbody");
    const [download] = await Promise.all([page.waitForEvent("download"), press("Export CSV")]);
    expect((await (await download.createReadStream()).toArray()).join("")).toMatch(
      /^\ufefffence,visits,vehicles,duration \(min\)\n[A-Z]/,
    );
    await eventually(() => expect(page.url()).toContain("report=site"));
    await eventually(() => expect(page.url()).toContain("query="));
    await page.reload();
    await shows(/On the map.*Downtown/);

    await field("Report").selectOption("json");
    for (const type of Object.keys(querySchemas)) {
      await field("Example").selectOption(type);
      await press("Run");
      await shows(`"type": "${type}"`, "pre");
      await hasRows();
    }
    expect([problems, elsewhere]).toEqual([[], []]);
  }, 300_000);
});
