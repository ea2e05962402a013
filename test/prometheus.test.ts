import { execFileSync, spawn } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { freePort } from "../scripts/kafka/broker.js";
import { limits } from "../src/protocol/limits.js";
import {
  client,
  eventually,
  fix,
  served,
  serveProcess,
  square,
  temporaryDirectory,
  temporaryFile,
} from "./support/harness.js";
import { useBroker } from "./support/kafka.js";
import { mosquitto } from "./support/mosquitto.js";
import { lacks, root } from "./support/needs.js";
import { receiver } from "./support/receiver.js";

describe.skipIf(lacks("prometheus", "promtool", "java", "mosquitto"))("Prometheus", () => {
  const kafka = useBroker();

  test("it scrapes a busy server, accepts the metrics and the rules, and has data for every panel", async () => {
    const [topic, nodePort, hook] = [await kafka.topic(), await freePort(), await receiver()];
    const asNode = ["--cluster", "--advertise", `http://127.0.0.1:${nodePort}`, "--kafka-group", `${topic}-cluster`];
    const mqtt = ["--mqtt", (await mosquitto()).url, "--mqtt-topic", "gps/+=vans"];
    const node = await serveProcess(["--ephemeral", "--kafka", kafka.address, ...asNode, ...mqtt], { port: nodePort });
    const server = await serveProcess([
      "--data",
      temporaryDirectory(),
      "--token",
      "secret",
      "--kafka",
      kafka.address,
      "--kafka-topic",
      `${topic}=vans`,
      ...["--archive", temporaryDirectory()],
    ]);
    const replica = await serveProcess(["--ephemeral", "--replica-of", server.url, "--replica-token", "secret"]);
    const db = await client(server.url, { token: "secret" });
    await db.putFeatures("zones", square);
    await db.putWatch("w", { fleet: "vans", layer: "zones" });
    await db.putSink("s", { watch: "w", url: hook.url });
    let seconds = 0;
    const work = async () => {
      await kafka.send(topic, [fix("a", ++seconds, 10.5)]);
      await db.ingest("vans", [fix("b", seconds, seconds % 2 ? 9.5 : 10.5), fix("c", 0, 0, 0)]);
      await db.query({ type: "enters", fleet: "vans", layer: "zones" });
    };

    const [rules, port] = [join(root, "grafana/alerts.yml"), await freePort()];
    const scrape = {
      job_name: "wakeline",
      authorization: { credentials: "secret" },
      static_configs: [{ targets: [server, node, replica].map(({ port }) => `127.0.0.1:${port}`) }],
    };
    const config = temporaryFile(
      "prometheus.yml",
      JSON.stringify({ global: { scrape_interval: "1s" }, rule_files: [rules], scrape_configs: [scrape] }),
    );
    const prometheus = spawn(
      "prometheus",
      [
        `--config.file=${config}`,
        `--storage.tsdb.path=${temporaryDirectory()}`,
        `--web.listen-address=127.0.0.1:${port}`,
      ],
      { stdio: "ignore" },
    );
    onTestFinished(() => new Promise((resolve) => prometheus.on("exit", () => resolve()).kill("SIGKILL")));

    const { panels } = JSON.parse(readFileSync(join(root, "grafana/dashboards/wakeline.json")));
    const queries = panels.flatMap(({ targets }) =>
      targets.map(({ expr }) => expr.replaceAll("$__rate_interval", "1m").replaceAll("$instance", ".*")),
    );
    expect(queries.length).toBeGreaterThan(20);
    for (const query of queries) {
      await eventually(async () => {
        await work();
        const { data } = await (
          await fetch(`http://127.0.0.1:${port}/api/v1/query?${new URLSearchParams({ query })}`)
        ).json();
        expect(
          data.result.some(({ value }) => Number.isFinite(Number(value[1]))),
          query,
        ).toBe(true);
      });
    }

    const metrics = await (
      await fetch(`${server.url}/metrics`, { headers: { authorization: "Bearer secret" } })
    ).text();
    execFileSync("promtool", ["check", "metrics"], { input: metrics });
    execFileSync("promtool", ["check", "config", join(root, "grafana/prometheus.yml")]);
    const ofNode = await (await fetch(`${node.url}/metrics`)).text();
    execFileSync("promtool", ["check", "metrics"], { input: ofNode });
    for (const [name] of readFileSync(rules, "utf8").matchAll(/wakeline_\w+/g))
      expect(metrics + ofNode).toContain(`\n${name}`);
    expect(metrics.split("\n").filter((line) => line && !/^(# \w+ )?wakeline_/.test(line))).toEqual([]);
    expect(metrics).toContain(`wakeline_fixes_rejected_total{reason="zero_position"} ${seconds}\n`);
  });
});

test("each fleet has its own series up to a limit, from before its first fix until it is dropped", async () => {
  const { db, http } = await served();
  const series = async () => (await http("GET", "/metrics")).body.match(/^wakeline_fleet_fixes_total.*/gm);
  await db.putFleet("quiet");
  expect(await series()).toEqual(['wakeline_fleet_fixes_total{fleet="quiet"} 0']);
  await Promise.all(Array.from({ length: limits.labelValues + 9 }, (_, i) => db.ingest(`f${i}`, fix("a", 0, 1))));
  const all = await series();
  expect([all.length, all.at(-1)]).toEqual([limits.labelValues + 1, 'wakeline_fleet_fixes_total{fleet="_other"} 10']);
  await db.deleteFleet("quiet");
  expect((await series()).join()).not.toContain("quiet");
});
