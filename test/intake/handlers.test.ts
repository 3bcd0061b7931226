import fs from "node:fs";
import { expect, test } from "vitest";
import { isRunning, SCRIPTED_HANDLER, submission, traces } from "../support/requests.js";
import { CI, SUBMIT, startSite } from "../support/site.js";

const handled = (options = {}) =>
  startSite(
    { ...SUBMIT, ...CI, "submit-handler": "handler", "ci-handler": "handler", ...options },
    { handler: SCRIPTED_HANDLER },
  );

async function submit(site, script, { fields, reference } = submission()) {
  return { ...(await site.post("?submit", { ...fields, script })), id: reference };
}

test("a handler gets its arguments and then the directory, and its result is the reply", async () => {
  const site = await handled({ "submit-handler-argument": ["--label", "'a  b; $(c)'", '""'] });

  const reply = await submit(site, `reply 202 later; printf 'arg: <%s>\\n' "$@"; echo 'reference: r7'`);

  const directory = site.path("submit-data", reply.id);
  expect(reply.status).toBe(202);
  expect(site.manifest("submit-data", reply.id, "result.manifest")).toEqual([
    ["status", "202"],
    ["message", "later"],
    ["reference", "r7"],
    ...["--label", "a  b; $(c)", "", directory].map((argument) => ["arg", `<${argument}>`]),
  ]);
  expect(site.read("submit-data", reply.id, "result.manifest")).toBe(reply.text);
});

test("a refusal removes the directory, and one that the handler took is left to it", async () => {
  const site = await handled();
  const refused = await submit(site, "reply 409 unwanted");
  const taken = await submit(site, 'mv "$dir" "$dir/../../taken"; reply 503 moved');

  expect(refused).toMatchObject({ status: 409, message: "unwanted", reference: refused.id });
  expect(taken.status).toBe(503);
  expect(site.list("taken")).toEqual(["libwidget-2.1.0.tar.gz", "request.manifest"]);
  expect(traces(site)).toEqual([]);
});

test("every way to fail sets the request aside under the next number, and the log says why", async () => {
  const site = await handled({ "handler-max-output": 4096 });
  const same = submission();
  const failures = [
    ["reply 200 fine; exit 7", "exited with code 7"],
    ["kill -ABRT $$", "was ended by SIGABRT"],
    ["true", "printed no valid result manifest"],
    ["reply 204 empty", "status '204' is not an HTTP status"],
    ["reply 200 ''", "there is no message"],
    ["printf ': 1\\nmessage: m\\nstatus: 200\\n'", "the first value is not status"],
    ["yes", "printed more than 4096 bytes"],
  ];
  for (const [index, [script, why]] of failures.entries()) {
    const reply = await submit(site, script, same);
    expect(reply).toMatchObject({ status: 500, message: "submission handling failed", reference: same.reference });
    expect(site.read("submit-data", `${same.reference}.fail.${index + 1}`, "result.manifest")).toBe(reply.text);
    await expect.poll(() => site.log).toContain(why);
  }
  expect((await submit(site, "reply 200 fine", same)).status).toBe(200);
});

test("a failed CI request is set aside without a number", async () => {
  const site = await handled();
  const { reference } = await site.post("?ci", { repository: "https://example.net/a.git", script: "reply 502 down" });
  expect(site.list("ci-data")).toEqual([`${reference}.fail`]);
});

test("a timeout kills the handler's children too", async () => {
  const site = await handled({ "submit-handler-timeout": 2 });
  const reply = await submit(site, 'sleep 100 & echo $! >"$dir/child"; wait');
  expect(reply.status).toBe(500);
  await expect.poll(() => isRunning(Number(site.read("submit-data", `${reply.id}.fail.1`, "child")))).toBe(false);
});

test("if the process that runs handlers dies, its handlers end, and the next request gets a new one", async () => {
  const site = await handled();
  const lost = submit(site, 'echo $PPID >"$dir/../../launcher"; hold');
  await expect.poll(() => site.log).toContain("handler: holding");

  process.kill(Number(site.read("launcher")), "SIGKILL");

  expect((await lost).status).toBe(500);
  await expect.poll(() => isRunning(Number(site.read("held")))).toBe(false);
  expect((await submit(site, undefined)).status).toBe(200);
});

test("a handler may take longer than a client may be idle", async () => {
  const site = await handled({ "client-idle-timeout": 1 });
  expect((await submit(site, "sleep 2; reply 200 slow")).message).toBe("slow");
});

test("standard error is logged line by line under the reference, as text and within the limit", async () => {
  const site = await handled({ "handler-max-output": 100 });
  const { id } = await submit(site, "printf 'one\\n\\033[2Jtwo\\n%0200d' 0 >&2; reply 200 fine");
  await expect.poll(() => site.log).toContain(`[${id}] 112 more bytes`);
  expect(site.log).toContain(`[${id}] handler: one\n`);
  expect(site.log).toContain(`[${id}] handler: \\u001b[2Jtwo\n`);
});

test("past the running and waiting handlers, a request gets 503 and can be sent again", async () => {
  const site = await handled({ "handler-max-running": 1, "handler-max-waiting": 1 });
  const admitted = [submit(site, "hold; reply 200 fine"), submit(site, "hold; reply 200 fine")];
  await expect
    .poll(async () => (await site.fetch("-/metrics")).text())
    .toContain('brep_handlers_waiting{kind="submit"} 1');

  const third = submission();
  const refused = await submit(site, undefined, third);
  expect([refused.status, refused.headers.get("retry-after")]).toEqual([503, "10"]);
  expect(site.list("submit-data")).not.toContain(third.reference);
  expect((await site.post("?ci", { repository: "https://example.net/a.git" })).status).toBe(200);

  fs.writeFileSync(site.path("release"), "");
  expect((await Promise.all(admitted)).map(({ status }) => status)).toEqual([200, 200]);
  expect((await submit(site, undefined, third)).status).toBe(200);
});
