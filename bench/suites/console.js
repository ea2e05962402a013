import { setTimeout as sleep } from "node:timers/promises";
import { Simulator } from "../../dist/simulator/simulator.js";
import { chromiumPath, launchChromium } from "../../scripts/chromium.js";
import { count, median, ms, percent, percentile, Table } from "../support/measure.js";
import { serve } from "../support/server.js";

const PAN_MS = 10_000;

/** Runs in the page: keeps the map panning, and gives the time from each frame to the next. */
function pan(forMs) {
  const [canvas, began, gaps] = [document.querySelector(".maplibregl-canvas"), performance.now(), []];
  return new Promise((resolve) => {
    const frame = (lastMs) =>
      requestAnimationFrame((nowMs) => {
        gaps.push(nowMs - lastMs);
        const keyCode = Math.floor((nowMs - began) / 1000) % 2 ? 37 : 39;
        if (Math.floor(nowMs / 250) > Math.floor(lastMs / 250))
          canvas.dispatchEvent(new KeyboardEvent("keydown", { keyCode, bubbles: true }));
        if (nowMs - began < forMs) frame(nowMs);
        else resolve(gaps);
      });
    requestAnimationFrame(frame);
  });
}

export default async function () {
  if (!chromiumPath()) return console.log("Skipping the console: Chromium is absent.");
  const table = new Table(
    "vehicles, all on screen",
    "a frame, median",
    "95th percentile",
    "the page's scripts, of all time",
  );
  const browser = await launchChromium();
  for (const objects of [100, 100_000]) {
    const [server, simulator, page] = [await serve("--ephemeral"), new Simulator(objects, 1), await browser.newPage()];
    const state = { isOver: false };
    const drive = async () => {
      for (; !state.isOver; await sleep(2000)) {
        simulator.advance(2);
        await server.db.ingest("vans", simulator.fixes(Date.now()));
      }
    };
    const driving = drive();
    await page.goto(server.url);
    await page
      .getByText(`${count(objects)} vehicles`)
      .nth(1)
      .waitFor();
    await sleep(3000);
    const session = await page.context().newCDPSession(page);
    await session.send("Performance.enable", { timeDomain: "threadTicks" });
    const scriptMs = async () =>
      1000 * (await session.send("Performance.getMetrics")).metrics.find(({ name }) => name === "ScriptDuration").value;
    const [beforeMs, gaps] = [await scriptMs(), await page.evaluate(pan, PAN_MS)];
    table.row(
      count(objects),
      ms(median(gaps)),
      ms(percentile(gaps, 0.95)),
      percent(((await scriptMs()) - beforeMs) / PAN_MS),
    );
    state.isOver = true;
    await Promise.all([page.close(), driving.then(() => server.stop())]);
  }
  await browser.close();
  return [table];
}
