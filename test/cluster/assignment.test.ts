import { expect, test } from "vitest";
import { assign, shardName } from "../../src/cluster/assignment.js";
import { seeds, World } from "../support/worlds.js";

const claim = (url, partitions = [], offset = 9) => ({
  member: url,
  url,
  topics: ["t"],
  held: partitions.map((partition) => ({ shard: shardName("t", partition), from: 0, offset })),
});
const heldBy = (owners, node) => [...owners.keys()].filter((partition) => owners[partition] === node);

test.each(seeds(20))("as nodes come and go, shares stay even and no more moves than must (seed %i)", (seed) => {
  const world = new World(seed);
  const counts = new Map([["t", 1 + world.int(30)]]);
  let claims = [claim("first")];
  for (let round = 0; round < 20; round++) {
    const owners = assign(claims, counts).t;
    const shares = claims.map((_, node) => heldBy(owners, node));
    const sizes = shares.map(({ length }) => length);
    expect([owners.includes(-1), Math.max(...sizes) - Math.min(...sizes) <= 1]).toEqual([false, true]);
    claims.forEach(({ held }, node) => {
      const kept = held.filter(({ shard }) => shares[node].some((partition) => shardName("t", partition) === shard));
      expect(kept).toHaveLength(Math.min(held.length, sizes[node]));
    });
    claims = claims.map(({ url }, node) => claim(url, shares[node]));
    if (claims.length > 1 && world.chance(0.4)) claims.splice(world.int(claims.length), 1);
    else claims.splice(world.int(claims.length + 1), 0, claim(`n${round}`));
  }
});

test("a node that returns gets back what is on its disk, though others have read further", () => {
  const claims = [claim("a", [0, 1, 4]), claim("b", [2, 3, 5]), claim("c", [4, 5], 1)];
  expect(assign(claims, new Map([["t", 6]])).t).toEqual([0, 0, 1, 1, 2, 2]);
});

test("what Kafka no longer has stays with the node that has most of it, however uneven that is", () => {
  const beyond = (one, beyondKafka) => ({ ...one, held: one.held.map((holding) => ({ ...holding, beyondKafka })) });
  const claims = [claim("new"), beyond(claim("later", [0], 20), 2), beyond(claim("old", [0, 1, 2]), 5)];
  expect(assign(claims, new Map([["t", 4]])).t).toEqual([2, 2, 2, 0]);
});
