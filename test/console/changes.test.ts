import { describe, expect, test } from "vitest";
import { useBrowser } from "../support/browser.js";
import { box, eventually, fix, served, T0, temporaryFile } from "../support/harness.js";
import { lacks } from "../support/needs.js";

describe.skipIf(lacks("chromium"))("the console, while others change things", () => {
  const open = useBrowser();

  test("stays on its fleet, reads a replaced watch anew, and replays on after a query has failed", async () => {
    const { url, db } = await served();
    await db.putFeatures("sites", box("s1", 10, 50, 11, 51, { name: "Yard" }));
    await db.putWatch("doors", { fleet: "vans", layer: "sites" });
    await db.ingest("vans", fix("first", 0, 10.5));
    const { page, shows, tab } = await open(url, { hash: "#tab=events&toggled=sites" });
    await shows("enterfirstYard");
    await db.ingest("buses", fix("bus", 0, 20));
    await shows("busesvans", "header select");
    await db.putWatch("doors", { fleet: "vans", layer: "sites", dwell: "1m", replace: true });
    await db.ingest("vans", fix("second", 10, 10.5));
    await shows("entersecondYard");

    await page.goto(`${url}/#fleet=vans&at=${T0 + 5000}&map=7,12.5,34.5`);
    await shows(/first.*1 vehicle$/);
    await page.locator(".maplibregl-ctrl-zoom-in").click();
    await eventually(() => expect(page.url()).toContain("map=8.0%2C12.5%2C34.5"));
    // No query may name a time so far off.
    await page.goto(`${url}/#fleet=vans&at=9e14`);
    await shows(/\bat\b/, "#notice");
    await page.goto(`${url}/#fleet=vans&at=${T0 + 20_000}`);
    await tab("vehicles");
    await shows(/2 vehicles$/);
  });

  test("tells tables of tracks from tables of circles, and reports what a dispatcher can use", async () => {
    const { url, db } = await served();
    const { page, problems, shows, press, tab, field } = await open(url);
    const load = (name, lines) => page.setInputFiles("[type=file]", temporaryFile(name, lines.join("\n")));
    await load("sites.csv", ["id,name,lon,lat,radius", 's1,"=Café, north",10,50,500']);
    await shows("1 feature in the layer sites", "#notice");
    // In a row, 5, 8 and 2 m apart.
    const rows = Object.entries({ a: 0, b: 5, c: 13, d: 15 }).flatMap(([id, metres]) =>
      [0, 90].map((seconds) => `${id},${T0 / 1000 + seconds},10,${50 + metres / 111_195},12,87`),
    );
    await load("vans.csv", ["vehicle_id,timestamp,lon,lat,accuracy_radius,score", ...rows]);
    await shows("8 fixes in the fleet vans", "#notice");

    await tab("reports");
    await field("Report").selectOption("visits");
    await field("Vehicle").fill("a");
    await press("Run");
    const [download] = await Promise.all([page.waitForEvent("download"), press("Export CSV")]);
    expect((await (await download.createReadStream()).toArray()).join("")).toBe(
      `\ufeffvehicle,fence,start,end,entered,left,duration (min)\na,"'=Café, north",2025-12-31 18:00:00,2025-12-31 18:01:30,false,false,1.5\n`,
    );
    await field("Report").selectOption("approaches");
    await field("Vehicle").fill("");
    await press("Run");
    await shows(/^6 rows/, "[role=tabpanel] output");

    await db.ingest("vans", { id: "here", lon: 11, lat: 50, props: { score: 87, start: 1.7e18 } });
    await field("Report").selectOption("nearest");
    await press("Run");
    await shows(/^1 row/, "[role=tabpanel] output");
    await shows(/^here.*871,700,000,000,000,000,000$/, "tbody");
    await db.ingest("buses", { id: "bus", lon: 11, lat: 50 });
    await field("Report").selectOption("trips");
    await field("Vehicle").fill("a");
    await press("Run");
    await field("Fleet").selectOption("buses");
    await eventually(async () => expect(await field("Vehicle").inputValue()).toBe(""));
    expect(problems).toEqual([]);
  });
});
