import { randomBytes } from "node:crypto";
import fs from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, onTestFinished, test } from "vitest";
import { needs } from "../support/needs.js";
import {
  isRunning,
  openRequest,
  rawSubmission,
  SCRIPTED_HANDLER,
  sha256,
  submission,
  traces,
} from "../support/requests.js";
import { createSite, formOf, SUBMIT } from "../support/site.js";

const handledSite = (options = {}, files = {}) =>
  createSite({ ...SUBMIT, "submit-handler": "handler", ...options }, { handler: SCRIPTED_HANDLER, ...files });

const postTo = (server, fields) => fetch(`${server.url}?submit`, { method: "POST", body: formOf(fields) });
const staging = (site) => traces(site).filter((name) => name.startsWith("submit-temp"));

/** Resolves once a submission's handler is waiting for `release`. */
async function hold(site, server = site.server) {
  const held = submission();
  const reply = postTo(server, { ...held.fields, script: "hold; reply 200 released" }).catch(() => undefined);
  await expect.poll(() => server.log).toContain(`[${held.reference}] handler: holding`);
  return { ...held, reply, pid: Number(site.read("held")) };
}

const release = (site) => fs.writeFileSync(site.path("release"), "");

/** Hides a server's process from the others, as another machine would. */
const ELSEWHERE = {
  wrapper: ["unshare", "--user", "--map-current-user", "--pid", "--mount-proc", "--fork", "--kill-child"],
};

test("a restart sets an interrupted request aside, ends its handler, and touches nothing else", async () => {
  const foreign = { "submit-data/00000000aaaa/request.manifest": ": 1\n", "submit-temp/other/part": "x" };
  const site = handledSite({}, foreign);
  const before = traces(site);
  await site.start();
  const { fields, reference, pid } = await hold(site);

  // The launcher process would kill the handler when the server dies. Freezing it leaves that to recovery.
  const launcher = Number(/PPid:\s*(\d+)/.exec(fs.readFileSync(`/proc/${pid}/status`, "utf8"))[1]);
  process.kill(launcher, "SIGSTOP");
  await site.server.stop("SIGKILL");
  process.kill(launcher, "SIGKILL");
  await site.start();

  expect(Object.fromEntries(site.manifest("submit-data", `${reference}.fail.1`, "result.manifest"))).toEqual({
    status: "500",
    message: "submission handling failed: the handler was interrupted; send the request again",
    reference,
  });
  await expect.poll(() => isRunning(pid)).toBe(false);
  expect(traces(site).filter((name) => !name.includes(".fail.1"))).toEqual(before);
  expect((await site.post("?submit", fields)).status).toBe(200);
});

test("a killed server's handler ends with it", async () => {
  const site = handledSite();
  await site.start();
  const { pid } = await hold(site);
  await site.server.stop("SIGKILL");
  await expect.poll(() => isRunning(pid)).toBe(false);
});

test("a starting server leaves another's requests alone, and finishes them when that one dies", async () => {
  const site = handledSite();
  const first = await site.start();
  const { reference } = await hold(site);
  const body = rawSubmission(randomBytes(2_000_000));
  (await openRequest(first, "/?submit", { "content-length": body.length })).socket.write(body.subarray(0, 1_500_000));
  await expect.poll(() => staging(site).join()).toContain("libraw");
  const inFlight = traces(site);

  await site.start();
  expect(traces(site)).toEqual(inFlight);

  await first.stop("SIGKILL");
  await expect.poll(() => [site.list("submit-data"), staging(site)]).toEqual([[`${reference}.fail.1`], []]);
});

test("a server whose process cannot be seen is trusted for as long as it refreshes its lock", async (context) => {
  needs(context, "unshare");
  const site = handledSite();
  const far = await site.start(ELSEWHERE);
  const { reference } = await hold(site);
  await site.start();

  // This waits for longer than a lock takes to go stale.
  await sleep(14_000);
  expect(site.list("submit-data")).toEqual([reference]);

  await far.stop("SIGKILL");
  await expect.poll(() => [site.list("submit-data"), staging(site)]).toEqual([[`${reference}.fail.1`], []]);
});

test("a server whose request was taken over does not acknowledge it, and serves on", async () => {
  const site = handledSite();
  await site.start();
  const { reply } = await hold(site);
  const [stagingArea] = fs.readdirSync(site.path("submit-temp")).filter((name) => !name.endsWith(".lock"));

  fs.renameSync(site.path("submit-temp", stagingArea), site.path("taken-over"));
  release(site);

  expect((await reply).status).toBe(500);
  expect((await site.post("?submit", submission().fields)).status).toBe(200);
});

test("across two servers, one of 50 identical submissions wins, and failures never share a number", async () => {
  const site = handledSite();
  const servers = [await site.start(), await site.start()];
  const race = async (fields) => {
    const replies = await Promise.all(Array.from({ length: 50 }, (_, index) => postTo(servers[index % 2], fields)));
    return replies.map(({ status }) => status).sort();
  };

  expect(await race(submission().fields)).toEqual([200, ...Array(49).fill(422)]);

  const { fields, reference } = submission();
  const statuses = [];
  for (let round = 0; round < 5; round++) statuses.push(...(await race({ ...fields, script: "reply 503 down" })));
  const failures = statuses.filter((status) => status !== 422);
  expect(new Set(failures)).toEqual(new Set([503]));
  expect(site.list("submit-data").filter((name) => name.startsWith(reference))).toEqual(
    failures.map((_, index) => `${reference}.fail.${index + 1}`).sort(),
  );
});

test("SIGTERM lets a running request finish, and takes no new one", async () => {
  const site = handledSite();
  await site.start();
  const { reply } = await hold(site);

  const exit = site.server.stop();
  await expect.poll(() => site.log).toContain("stopping on SIGTERM");
  await expect(site.fetch("-/health")).rejects.toThrow();
  release(site);

  expect((await reply).status).toBe(200);
  expect(await exit).toBe(0);
  expect(fs.readdirSync(site.path("submit-temp"))).toEqual([]);
});

test("past the deadline, SIGTERM ends the handler and tells its client", async () => {
  const site = handledSite({ "shutdown-timeout": 1 });
  await site.start();
  const { reply, reference, pid } = await hold(site);

  expect(await site.server.stop()).toBe(0);

  expect(await (await reply).text()).toMatch(/status: 500\n.*interrupted/s);
  expect(isRunning(pid)).toBe(false);
  expect(site.list("submit-data")).toEqual([`${reference}.fail.1`]);
});

test("a handler that has removed its directory does not settle the next request of that name", async () => {
  const site = handledSite();
  await site.start();
  const { fields, reference } = submission();
  // On ext4, the second request's directory would get the inode of the first, if no new file took it before.
  fs.writeFileSync(site.path("held"), "");
  const first = site.post("?submit", { ...fields, script: 'rm -r "$dir"; hold; reply 400 refused' });
  await expect.poll(() => site.read("held")).toMatch(/\d\n/);
  // Inode reuse depends on other activity on the machine, so also check that the server keeps the directory open.
  const descriptors = `/proc/${site.server.child.pid}/fd`;
  const open = () => fs.readdirSync(descriptors).map((name) => fs.readlinkSync(`${descriptors}/${name}`));
  await expect.poll(open).toContain(`${site.path("submit-data", reference)} (deleted)`);

  expect((await site.post("?submit", fields)).status).toBe(200);
  release(site);

  expect((await first).status).toBe(400);
  expect(site.read("submit-data", reference, "result.manifest")).toContain("status: 200");
  await expect.poll(() => open().join()).not.toContain(reference);
});

test("a request whose result cannot be saved is still set aside", async () => {
  const site = handledSite();
  await site.start();
  const { fields, reference } = submission();

  const reply = await site.post("?submit", { ...fields, script: 'mkdir "$dir/result.manifest"; reply 200 done' });

  expect(reply.status).toBe(500);
  await expect.poll(() => [site.list("submit-data"), staging(site)]).toEqual([[`${reference}.fail.1`], []]);
  expect((await site.post("?submit", fields)).status).toBe(200);
});

test("a request that cannot be recovered holds up no other, and is tried again", async () => {
  const site = handledSite();
  await site.start();
  const [stuck, ...others] = [await hold(site), await hold(site), await hold(site)];
  await site.server.stop("SIGKILL");
  const loop = site.path("submit-data", stuck.reference, "result.manifest");
  fs.symlinkSync(loop, loop);

  await site.start();
  const setAside = (requests) => requests.map(({ reference }) => `${reference}.fail.1`);
  expect(site.list("submit-data")).toEqual([stuck.reference, ...setAside(others)].sort());

  fs.rmSync(loop);
  await expect.poll(() => site.list("submit-data")).toEqual(setAside([stuck, ...others]).sort());
});

test("a site that was moved after a crash is recovered in its new place", async () => {
  const site = handledSite({ "submit-data": "old/submit-data", "submit-temp": "old/submit-temp" });
  await site.start();
  const { reference } = await hold(site);
  await site.server.stop("SIGKILL");

  fs.renameSync(site.path("old"), site.path("new"));
  fs.writeFileSync(site.config, site.read("brep.conf").replaceAll("old/", "new/"));
  await site.start();

  expect(site.list("new", "submit-data")).toEqual([`${reference}.fail.1`]);
});

test("a process that takes requests the moment they appear fails none", async () => {
  const site = createSite({ ...SUBMIT, "submit-email": "root" }, { "bin/sendmail": "#!/bin/sh\ncat >/dev/null\n" });
  await site.start();
  const watcher = fs.watch(site.path("submit-data"), (_, name) =>
    fs.rename(site.path("submit-data", name), site.path(`taken-${name}`), () => undefined),
  );
  onTestFinished(() => watcher.close());

  const replies = await Promise.all(Array.from({ length: 100 }, () => site.post("?submit", submission().fields)));

  expect(replies.filter(({ status }) => status !== 200)).toEqual([]);
});

test("SIGTERM lets a handler finish that starts later, even if its client has left", async () => {
  const site = handledSite();
  await site.start();
  const content = randomBytes(100);
  const body = rawSubmission(content, [['name="script"', "hold; reply 200 released"]]);
  const request = await openRequest(site.server, "/?submit", { "content-length": body.length, expect: "100-continue" });
  await expect.poll(() => request.received).toContain("100 Continue");
  const exit = site.server.stop();
  await expect.poll(() => site.log).toContain("stopping on SIGTERM");
  request.socket.write(body);
  await expect.poll(() => site.read("held")).toMatch(/\d\n/);

  request.socket.destroy();
  await expect.poll(() => site.log).toContain("aborted");
  release(site);

  expect(await exit).toBe(0);
  expect(site.list("submit-data")).toEqual([sha256(content).slice(0, 12)]);
});
