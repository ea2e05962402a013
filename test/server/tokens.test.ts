import { once } from "node:events";
import { createServer } from "node:http";
import { exportJWK, generateKeyPair, UnsecuredJWT } from "jose";
import { expect, onTestFinished, test } from "vitest";
import { client, eventually, fix, rawSocket, served, serveProcess, take, wakeline } from "../support/harness.js";
import { eventMaker } from "../support/receiver.js";
import { SECRET, tokenFor } from "../support/tokens.js";

const reader = { role: "read" };
const statusOf = async (http, token) =>
  (await http("GET", "/v1/fleets", undefined, { authorization: `Bearer ${await token}` })).status;

test("only a well-formed token of the right key, audience and issuer is taken", async () => {
  const { http } = await served({ tokens: ["admin"], jwt: { secret: SECRET, audience: "maps", issuer: "app" } });
  const good = { aud: "maps", iss: "app" };
  expect(await statusOf(http, tokenFor(reader, good))).toBe(200);
  expect(await statusOf(http, tokenFor({ role: "ingest" }, good))).toBe(403);
  for (const token of [
    new UnsecuredJWT({ wakeline: reader, ...good }).setExpirationTime("1h").encode(),
    tokenFor(reader, { ...good, header: { alg: "HS512" } }),
    tokenFor(reader, { ...good, header: { alg: "ES256" }, key: (await generateKeyPair("ES256")).privateKey }),
    tokenFor(reader, { ...good, key: new TextEncoder().encode(`${SECRET}!`) }),
    tokenFor(reader, { ...good, exp: undefined }),
    tokenFor(reader, { ...good, exp: 1 }),
    tokenFor(reader, { ...good, aud: "other" }),
    tokenFor(reader, { ...good, iss: undefined }),
    tokenFor(undefined, good),
    tokenFor({ role: "read", fleet: ["vans"] }, good),
    tokenFor({ role: "read", fleets: "vans" }, good),
    "a.b.c",
  ])
    expect(await statusOf(http, token)).toBe(401);
});

test.each([
  [["--jwt-secret", "short"], "at least 32"],
  [["--jwt-audience", "maps"], "add --jwt-secret"],
  [["--jwt-secret", SECRET, "--cluster", "--kafka", "127.0.0.1:1", "--advertise", "http://127.0.0.1:1"], "admin token"],
])("serve %j is refused", async (flags, cause) => {
  expect(await wakeline(["serve", "--ephemeral", "--port", "0", ...flags])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(cause),
  });
});

test("the command makes a token that a phone can use, and a secret alone turns access control on", async () => {
  const env = { WAKELINE_JWT_SECRET: SECRET };
  const { url } = await serveProcess(["--ephemeral"], { env });
  const { stdout } = await wakeline(
    ["token", "--role", "ingest", "--fleet", "vans", "--id", "van-7", "--expires", "2h"],
    { env },
  );
  const report = async (id, token) =>
    (await fetch(`${url}/v1/fleets/vans/osmand?id=${id}&lat=1&lon=1&token=${token.trim()}`)).status;
  expect([await report("van-7", stdout), await report("van-8", stdout), await report("van-7", "")]).toEqual([
    200, 403, 401,
  ]);
});

test("a key set serves through a change of keys, and its outage is no refusal", async () => {
  const pairs = await Promise.all(
    ["RS256", "ES256", "ES256"].map(async (alg, i) => ({ alg, kid: `k${i}`, ...(await generateKeyPair(alg)) })),
  );
  let published = null;
  const keySet = createServer(async (_request, response) => {
    const keys = await Promise.all(
      (published ?? []).map(async ({ alg, kid, publicKey }) => ({ alg, kid, ...(await exportJWK(publicKey)) })),
    );
    response.writeHead(published ? 200 : 500).end(JSON.stringify({ keys }));
  });
  await once(keySet.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void keySet.close().closeAllConnections());
  const { http } = await served({
    tokens: ["admin"],
    jwt: { jwksUrl: `http://127.0.0.1:${keySet.address().port}/keys` },
  });
  const signedBy = ({ alg, kid, privateKey }) => tokenFor(reader, { header: { alg, kid }, key: privateKey });
  expect(await statusOf(http, signedBy(pairs[0]))).toBe(503);
  published = [pairs[0]];
  expect(
    await Promise.all([signedBy(pairs[0]), signedBy(pairs[1]), tokenFor(reader)].map((one) => statusOf(http, one))),
  ).toEqual([200, 401, 401]);
  published = pairs.slice(1);
  await eventually(async () => expect(await statusOf(http, signedBy(pairs[1]))).toBe(200));
  expect([
    await statusOf(http, signedBy(pairs[0])),
    await statusOf(http, signedBy({ ...pairs[2], kid: undefined })),
  ]).toEqual([401, 200]);
});

test("a socket closes when its token expires, and the SDK goes on with a fresh one", async () => {
  const { db, url } = await served({ tokens: ["admin"], jwt: { secret: SECRET } });
  const cause = await eventMaker(db);
  const brief = () => tokenFor(reader, { exp: Math.floor(Date.now() / 1000) + 3 });
  let made = 0;
  const fresh = await client(url, { token: () => (made++ === 1 ? Promise.reject(new Error("not now")) : brief()) });
  const fixed = await client(url, { token: await brief() });
  const [lasting, ending] = [fresh, fixed].map((one) =>
    take(one.subscribe("w", { after: "start" }), 6).catch(({ code }) => code),
  );
  const { socket } = await rawSocket(url, { headers: { authorization: `Bearer ${await brief()}` } });
  await cause(3);
  expect((await once(socket, "close"))[0]).toBe(1008);
  expect(await ending).toBe("unauthorized");
  await eventually(() => expect(made).toBeGreaterThan(2));
  await cause(3);
  expect(await lasting).toEqual((await db.getEvents("w")).events);
});

test("frames that follow a hello wait for it, and a second hello ends what the first allowed", async () => {
  const { db, url } = await served({ tokens: ["admin"], jwt: { secret: SECRET } });
  const [cause, { socket, frames, frameWhere, ask }] = [await eventMaker(db), await rawSocket(url)];
  const tokens = [await tokenFor({ role: "admin" }), await tokenFor({ role: "read", fleets: ["cars"] })];
  for (const frame of [
    { id: 1, op: "hello", token: tokens[0] },
    { id: 2, op: "subscribe", watch: "w" },
    { id: 3, op: "follow", query: { fleet: "vans" }, every: 10 },
    { id: 4, op: "ingest", fleet: "cars", fixes: [fix("a", 0, 1)] },
  ])
    socket.send(JSON.stringify(frame));
  expect(await frameWhere(({ id }) => id === 4)).toMatchObject({ result: { accepted: 1 } });
  await ask({ id: 5, op: "hello", token: tokens[1] });
  expect(frames.filter(({ error }) => error?.code === "cancelled").map(({ id }) => id)).toEqual([2, 3]);
  const before = frames.length;
  await cause(5);
  await ask({ id: 6, op: "listFleets" });
  expect(frames.slice(before)).toMatchObject([{ id: 6, result: { rows: [{ name: "cars" }] } }]);
});
