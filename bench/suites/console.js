import { setTimeout as sleep } from "node:timers/promises";
import { Simulator } from "../../dist/simulator/simulator.js";
import { chromiumPath, launchChromium } from "../../scripts/chromium.js";
import { count, median, ms, percent, percentile, Table } from "../support/measure.js";
import { serve } from "../support/server.js";

const PAN_MS = 20_000;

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

/** Runs in the page: leaves out the work of a graphics card, which the processor would do here. */
function drawNothing() {
  for (const call of ["drawArrays", "drawElements", "clear"]) WebGL2RenderingContext.prototype[call] = () => {};
}

/** The processor time of each task on the page's main thread. */
function taskTimes(trace) {
  const { traceEvents } = JSON.parse(trace);
  const mains = traceEvents
    .filter(({ args }) => args?.name === "CrRendererMain")
    .map(({ pid, tid }) => `${pid} ${tid}`);
  return traceEvents
    .filter(({ name, pid, tid }) => name === "ThreadControllerImpl::RunTask" && mains.includes(`${pid} ${tid}`))
    .map(({ tdur = 0 }) => tdur / 1000);
}

async function measure(browser, objects, isDrawn) {
  const [server, simulator, page] = [await serve("--ephemeral"), new Simulator(objects, 1), await browser.newPage()];
  const state = { isOver: false };
  const drive = async () => {
    for (; !state.isOver; await sleep(2000)) {
      simulator.advance(2);
      await server.db.ingest("vans", simulator.fixes(Date.now()));
    }
  };
  const driving = drive();
  if (!isDrawn) await page.addInitScript(drawNothing);
  await page.goto(server.url);
  await page
    .getByText(`${count(objects)} vehicles`)
    .nth(1)
    .waitFor();
  await sleep(3000);
  await browser.startTracing(page, { categories: ["toplevel"] });
  const gaps = await page.evaluate(pan, PAN_MS);
  const tasks = taskTimes(await browser.stopTracing());
  state.isOver = true;
  await Promise.all([page.close(), driving.then(() => server.stop())]);
  const busy = tasks.reduce((sum, spent) => sum + spent) / PAN_MS;
  return [ms(median(gaps)), ms(percentile(gaps, 0.95)), ms(tasks.reduce((a, b) => Math.max(a, b))), percent(busy)];
}

export default async function () {
  if (!chromiumPath()) return console.log("Skipping the console: Chromium is absent.");
  const table = new Table(
    "vehicles, all on screen",
    "a frame, median",
    "95th percentile",
    "the page's longest task",
    "its thread is busy",
  );
  const browser = await launchChromium();
  for (const isDrawn of [true, false])
    for (const objects of [100, 100_000])
      table.row(
        `${count(objects)}, ${isDrawn ? "drawn in software" : "without the draw calls"}`,
        ...(await measure(browser, objects, isDrawn)),
      );
  await browser.close();
  return [table];
}
