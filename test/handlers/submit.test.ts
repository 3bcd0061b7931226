import { randomBytes } from "node:crypto";
import fs from "node:fs";
import { expect, test } from "vitest";
import { sha256, submission, traces } from "../support/requests.js";
import { SUBMIT, startSite } from "../support/site.js";

const QUEUED = "package submission is queued";

test("stores the archive with both manifests, whose values come in the manual's order", async () => {
  const site = await startSite(SUBMIT);
  const { content, reference, fields } = submission();

  const reply = await site.post(
    "?submit&origin=query",
    [
      ["topic", "a"],
      ["simulate", "success"],
      ...Object.entries(fields),
      ["topic", "b"],
      ["notes", new File(["x"], "NEWS")],
    ],
    { "user-agent": "widget-tool/3" },
  );

  expect(reply.text).toBe(`: 1\nstatus: 200\nmessage: ${QUEUED}\nreference: ${reference}\n`);
  expect(reply.headers.get("content-type")).toBe("text/manifest;charset=utf-8");
  expect(site.list("submit-data", reference)).toEqual([fields.archive.name, "request.manifest", "result.manifest"]);
  expect(fs.readFileSync(site.path("submit-data", reference, fields.archive.name))).toEqual(content);
  expect(site.read("submit-data", reference, "result.manifest")).toBe(reply.text);
  expect(site.manifest("submit-data", reference, "request.manifest")).toEqual([
    ["archive", fields.archive.name],
    ["sha256sum", fields.sha256sum],
    ["timestamp", expect.stringMatching(/^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ$/)],
    ["simulate", "success"],
    ["client-ip", "127.0.0.1"],
    ["user-agent", "widget-tool/3"],
    ["origin", "query"],
    ["topic", "a"],
    ["topic", "b"],
    ["notes", "NEWS"],
  ]);
});

test("stores archives of every size around its buffers intact", async () => {
  const site = await startSite({ ...SUBMIT, "submit-max-size": 100_000_000 });
  for (const size of [0, 1, 262_144, 262_145, 1_048_577, 40_000_000]) {
    const { fields, reference } = submission("a.tar.gz", randomBytes(size));
    expect((await site.post("?submit", fields)).status).toBe(200);
    expect(sha256(fs.readFileSync(site.path("submit-data", reference, "a.tar.gz")))).toBe(fields.sha256sum);
  }
});

test("refuses each mistake with its message, and stores nothing", async () => {
  const site = await startSite({ ...SUBMIT, "submit-max-size": 400_000 });
  const { content, fields, reference } = submission("a.tar.gz", randomBytes(300_000));
  const named = (name) => ({ archive: new File([content], name) });
  const mistakes = [
    [{ archive: undefined }, 400, "package archive expected"],
    [{ archive: new File([], "") }, 400, "package archive expected"],
    [{ sha256sum: "" }, 400, "package archive checksum expected"],
    [{ sha256sum: "z".repeat(64) }, 400, "invalid package archive checksum"],
    [{ memo: "ring\u0007" }, 400, "invalid parameter memo: invalid Unicode codepoint (control) U+0007"],
    [{ timestamp: "1999-01-01T00:00:00Z" }, 400, "invalid parameter timestamp: the server sets this value"],
    [{ "token-name": "admin" }, 400, "invalid parameter token-name: the server sets this value"],
    [{ padding: new File([randomBytes(200_000)], "p") }, 413, "submission size exceeds limit"],
    [{ simulate: "duplicate-archive" }, 422, "duplicate submission", reference],
    [named("dist/"), 400, "invalid package archive name", reference],
    [named("dist/."), 400, "invalid package archive name", reference],
    [named("result.manifest"), 400, "invalid package archive name", reference],
    [named("é".repeat(128)), 400, "invalid package archive name", reference],
    [named("gz.\u202eexe"), 400, "invalid package archive name", reference],
    [{ archive: "a.tar.gz" }, 400, "package archive upload expected", reference],
    [{ archive: new File(["other"], "a.tar.gz") }, 422, "package archive checksum mismatch", reference],
    [{ "two words": "x" }, 400, "invalid parameter: name contains whitespace", reference],
  ];
  for (const [change, status, message, withReference] of mistakes) {
    const reply = await site.post("?submit", { ...fields, ...change });
    expect([reply.status, reply.message, reply.reference]).toEqual([status, message, withReference]);
    expect(traces(site)).toEqual([]);
  }
});

test("a duplicate wins over the checks that follow it", async () => {
  const site = await startSite(SUBMIT);
  const { fields, reference } = submission();
  await site.post("?submit", fields);
  const stored = traces(site);

  const reply = await site.post("?submit", { ...fields, archive: new File(["different"], "..") });

  expect(reply).toMatchObject({ status: 422, message: "duplicate submission", reference });
  expect(traces(site)).toEqual(stored);
});

test("of real submissions that race to replace a simulation, one wins and stays", async () => {
  const site = await startSite(SUBMIT);
  const { fields, reference } = submission();
  await site.post("?submit", { ...fields, simulate: "success" });

  const replies = await Promise.all(
    Array.from({ length: 12 }, (_, racer) => site.post("?submit", { ...fields, racer })),
  );

  expect(replies.map(({ status }) => status).sort()).toEqual([200, ...Array(11).fill(422)]);
  const winner = String(replies.findIndex(({ status }) => status === 200));
  expect(site.manifest("submit-data", reference, "request.manifest").at(-1)).toEqual(["racer", winner]);
});

test("simulates internal errors as text and as a page", async () => {
  const site = await startSite(SUBMIT);
  const text = await site.post("?submit", { simulate: "internal-error-text" });
  const page = await site.post("?submit", { simulate: "internal-error-html" });
  expect([text.status, text.text]).toEqual([500, "submission handling failed\n"]);
  expect([page.status, page.text]).toEqual([500, expect.stringMatching(/<html.*submission handling failed/s)]);
});

test("answers in JSON when asked, under a root and a tenant", async () => {
  const site = await startSite({ ...SUBMIT, root: "/pkg" });
  const { fields, reference } = submission();
  const reply = await site.post("@team/?submit", fields, { accept: "application/json" });
  expect(JSON.parse(reply.text)).toEqual({ status: 200, message: QUEUED, reference });
  expect((await site.post("/?submit", fields)).status).toBe(404);
});

test("goes on after a cleaning job has emptied the staging directory", async () => {
  const site = await startSite(SUBMIT);
  fs.rmSync(site.path("submit-temp"), { recursive: true });
  expect((await site.post("?submit", submission().fields)).status).toBe(200);
});
