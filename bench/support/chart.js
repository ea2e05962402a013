import { writeFileSync } from "node:fs";
import { ms } from "./measure.js";

const [WIDTH, LEFT, BARS, ROW] = [720, 130, 490, 20];

/** Draws `[title, {name: milliseconds}]` groups as bars, each group to its own scale. */
export function writeChart(groups) {
  const marks = [];
  let y = 8;
  for (const [title, timings] of groups) {
    const bars = Object.entries(timings)
      .filter(([, time]) => time)
      .sort(([, a], [, b]) => a - b);
    y += ROW + 4;
    marks.push(`<text x="12" y="${y}" font-weight="600">enters, one thread, warm: ${title}</text>`);
    for (const [name, time] of bars) {
      const length = Math.max(1.5, (BARS * time) / bars.at(-1)[1]).toFixed(1);
      y += ROW;
      marks.push(
        `<text x="${LEFT - 8}" y="${y}" text-anchor="end">${name}</text>`,
        `<rect x="${LEFT}" y="${y - 12}" width="${length}" height="15" rx="2" fill="${name === "Wakeline" ? "#0a7ea4" : "#b6bec8"}"/>`,
        `<text x="${LEFT + 6 + Number(length)}" y="${y}">${ms(time)}</text>`,
      );
    }
    y += 8;
  }
  const frame = `<title>Time of the topological join, by system</title><rect width="100%" height="100%" fill="#fff"/>`;
  const svg = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${y + 8}" font-family="sans-serif" font-size="13" fill="#1c2430">`;
  writeFileSync(
    new URL("../../docs/benchmarks.svg", import.meta.url),
    `${svg}\n${frame}\n${marks.join("\n")}\n</svg>\n`,
  );
}
