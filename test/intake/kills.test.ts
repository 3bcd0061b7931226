import { randomBytes } from "node:crypto";
import fs from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import fc from "fast-check";
import { expect, test } from "vitest";
import { SCRIPTED_HANDLER, sha256, submission, traces } from "../support/requests.js";
import { createSite, SUBMIT } from "../support/site.js";

const CLIENTS = 4;
const SCRIPTS = ["reply 200 kept", "reply 200 kept", "reply 422 refused", "reply 503 failed"];

function expectWhole(site, name) {
  const { archive, sha256sum } = Object.fromEntries(site.manifest("submit-data", name, "request.manifest"));
  expect(sha256(fs.readFileSync(site.path("submit-data", name, archive)))).toBe(sha256sum);
}

/** Sends until the server dies, and notes what was answered and what was not. */
async function load(site, { answered, unanswered }) {
  for (;;) {
    const turn = answered.length + unanswered.length;
    const sent = submission("a.tar.gz", randomBytes(turn % 7 === 0 ? 400_000 : 3000));
    const reply = await site
      .post("?submit", { ...sent.fields, script: SCRIPTS[turn % SCRIPTS.length] })
      .catch(() => undefined);
    if (!reply) return void unanswered.push(sent);
    answered.push({ reference: sent.reference, status: reply.status });
  }
}

test.for([
  { name: "with a handler", kills: 150, options: { "submit-handler": "handler" } },
  { name: "without one", kills: 50, options: {} },
])("$kills kills under load lose nothing, $name", { timeout: 900_000 }, async ({ kills, options }) => {
  const site = createSite({ ...SUBMIT, ...options }, { handler: SCRIPTED_HANDLER });
  const outcomes = { answered: [], unanswered: [] };
  const checked = new Set();

  for (const delay of fc.sample(fc.noBias(fc.nat(60)), { seed: 2024, numRuns: kills })) {
    await site.start();
    const answeredBefore = outcomes.answered.length;
    const clients = Promise.all(Array.from({ length: CLIENTS }, () => load(site, outcomes)));
    await expect.poll(() => outcomes.answered.length, { interval: 2 }).toBeGreaterThan(answeredBefore);
    await sleep(delay);
    await site.server.stop("SIGKILL");
    await clients;
    for (const name of site.list("submit-data").filter((each) => !checked.has(each))) {
      expectWhole(site, name);
      checked.add(name);
    }
  }

  await site.start();
  const statusOf = (name) => Number(site.manifest("submit-data", name, "result.manifest")[0][1]);
  const stored = new Map(site.list("submit-data").map((name) => [name, statusOf(name)]));
  expect(traces(site).filter((name) => name.startsWith("submit-temp") || name.includes("/."))).toEqual([]);
  for (const { reference, status } of outcomes.answered) {
    const expected = { 200: [200, undefined], 422: [undefined, undefined], 503: [undefined, 503] }[status];
    expect([stored.get(reference), stored.get(`${reference}.fail.1`)]).toEqual(expected);
  }
  for (const { fields, reference } of outcomes.unanswered) {
    expect((await site.post("?submit", fields)).status).toBe(stored.get(reference) === 200 ? 422 : 200);
  }
  // The test proves nothing unless some kills interrupted a request.
  expect([...stored.values()].includes(500)).toBe("submit-handler" in options);
});
