import { randomBytes } from "node:crypto";
import fs from "node:fs";
import { expect, test } from "vitest";
import { needs } from "../support/needs.js";
import { openRequest, rawSubmission, SCRIPTED_HANDLER, submission, traces } from "../support/requests.js";
import { createSite, SUBMIT } from "../support/site.js";

/** Parses an strace log into system calls, each with the line numbers at which it began and ended. */
function parseTrace(trace) {
  const calls = [];
  const unfinished = new Map();
  for (const [index, line] of trace.split("\n").entries()) {
    const [, thread, text = ""] = /^(\d+)\s+(.*)$/.exec(line) ?? [];
    if (text.startsWith("<...")) {
      unfinished.get(thread).end = index;
    } else {
      unfinished.set(thread, { text, start: index, end: index });
      calls.push(unfinished.get(thread));
    }
  }
  return calls;
}

/** Asserts that a call for each pattern began after the one before it had ended. */
function expectInOrder(calls, ...patterns) {
  let after = -1;
  for (const pattern of patterns) {
    const call = calls.find(({ text, start }) => start > after && pattern.test(text));
    expect(call, `${pattern} in ${patterns.join(" ")}`).toBeDefined();
    after = call.end;
  }
}

test.for([{}, { "submit-handler": "handler" }])(
  "writes, flushes, renames, flushes and only then replies: %o",
  async (options, context) => {
    needs(context, "strace");
    const site = createSite({ ...SUBMIT, ...options }, { handler: SCRIPTED_HANDLER });
    const filter = "trace=/^(openat|writev?|fsync|rename.*|execve)$";
    await site.start({ wrapper: ["strace", "-D", "-f", "-y", "-e", filter, "-o", site.path("trace")] });
    const { fields, reference } = submission("a.tar");

    expect((await site.post("?submit", fields)).status).toBe(200);

    await expect.poll(() => site.read("trace")).toContain("HTTP/1.1 200");
    const calls = parseTrace(site.read("trace"));
    const on = (call, file) => new RegExp(`^${call}v?\\(\\d+<[^>]*/${file}>`);
    const moved = new RegExp(`^rename.*/draft-\\d+", .*/submit-data/${reference}"`);
    const replied = /HTTP\/1\.1 200/;
    const hasHandler = "submit-handler" in options;
    for (const file of ["a.tar", "request.manifest", ...(hasHandler ? [] : ["result.manifest"])]) {
      expectInOrder(calls, on("write", file), on("fsync", file), moved, on("fsync", "submit-data"), replied);
      expectInOrder(calls, new RegExp(`^openat.*/${file}".*O_CREAT`), on("fsync", "draft-\\d+"), moved);
    }
    if (!hasHandler) return;
    expectInOrder(calls, /^openat.*\/note-.*O_CREAT/, on("fsync", "\\.brep-[^/]*"), moved);
    const result = "\\.draft-[^/]*";
    const saved = /^rename.*\/result\.manifest"/;
    const started = /^execve.*\/handler"/;
    expectInOrder(calls, moved, on("fsync", "submit-data"), started, on("write", result), on("fsync", result), saved);
    expectInOrder(calls, saved, on("fsync", reference), replied);
  },
);

/** Starts a server whose `small` directory is a private 2 MB mount. Resolves to that directory as the test sees it. */
async function startOnSmallDisk(site) {
  fs.mkdirSync(site.path("small"));
  const mount = `mount -t tmpfs -o size=2m small "${site.path("small")}" && exec "$@"`;
  const { child } = await site.start({
    wrapper: ["unshare", "--user", "--map-root-user", "--mount", "sh", "-c", mount, "sh"],
  });
  const directory = `/proc/${child.pid}/root${site.path("small")}`;
  return { directory, path: (name) => `${directory}/${name}` };
}

const SMALL = { "submit-data": "small/submit-data", "submit-temp": "small/submit-temp" };

test("a full disk gives 507 and leaves nothing, and there is service again with room", async (context) => {
  needs(context, "unshare");
  const site = createSite(SMALL);
  const disk = await startOnSmallDisk(site);

  const tooLarge = await site.post("?submit", submission("a.tar", randomBytes(5_000_000)).fields);
  expect(() => fs.writeFileSync(disk.path("filler"), randomBytes(3_000_000))).toThrow(/ENOSPC/);
  const { fields } = submission();
  const noRoomAtAll = await site.post("?submit", fields);

  expect(tooLarge).toMatchObject({ status: 507, message: "insufficient storage on the server" });
  expect(noRoomAtAll.status).toBe(507);
  expect(traces(disk)).toEqual([]);
  fs.rmSync(disk.path("filler"));
  expect((await site.post("?submit", fields)).status).toBe(200);
});

test("a disk that fills while the handler runs gives 507 and leaves nothing", async (context) => {
  needs(context, "unshare");
  const site = createSite({ ...SMALL, "submit-handler": "handler" }, { handler: SCRIPTED_HANDLER });
  const disk = await startOnSmallDisk(site);

  const reply = await site.post("?submit", {
    ...submission().fields,
    script: 'cat /dev/zero >"$dir/big"; reply 200 done',
  });

  expect(reply.status).toBe(507);
  expect(traces(disk)).toEqual([]);
});

test("a disk that a dead server's staging has filled is recovered", async (context) => {
  needs(context, "unshare", "nsenter");
  const site = createSite({ ...SMALL, "submit-handler": "handler" }, { handler: SCRIPTED_HANDLER });
  await startOnSmallDisk(site);
  const first = site.server;
  const { fields, reference } = submission();
  site.post("?submit", { ...fields, script: "hold" }).catch(() => undefined);
  await expect.poll(() => site.read("held")).toMatch(/\d\n/);
  const body = rawSubmission(randomBytes(1_900_000));
  (await openRequest(first, "/?submit", { "content-length": body.length })).socket.write(body.subarray(0, 1_500_000));
  const { child } = await site.start({
    wrapper: ["nsenter", `--target=${first.child.pid}`, "--user", "--mount", "--preserve-credentials"],
  });
  const seen = (...names) => `/proc/${child.pid}/root${site.path("small", ...names)}`;
  await expect.poll(() => traces({ directory: seen(), path: seen }).join()).toContain("libraw");
  expect(() => fs.writeFileSync(seen("filler"), randomBytes(3_000_000))).toThrow(/ENOSPC/);

  await first.stop("SIGKILL");

  await expect.poll(() => fs.readdirSync(seen("submit-data"))).toEqual([`${reference}.fail.1`]);
  expect((await site.post("?submit", fields)).status).toBe(200);
});

test("a file size limit gives 507 too", async (context) => {
  needs(context, "prlimit");
  const site = createSite(SUBMIT);
  await site.start({ wrapper: ["prlimit", "--fsize=1000000"] });
  expect((await site.post("?submit", submission("a.tar", randomBytes(1_000_001)).fields)).status).toBe(507);
  expect(traces(site)).toEqual([]);
});

test("the server does not start with staging on another mount, even of the same file system", async (context) => {
  needs(context, "unshare");
  for (const how of ["-t tmpfs none", "--bind $0"]) {
    const site = createSite(SUBMIT, { "submit-temp/keep": "" });
    const script = `mount ${how} $0 && exec "$@"`;
    const wrapper = ["unshare", "--user", "--map-root-user", "--mount", "sh", "-c", script, site.path("submit-temp")];
    await expect(site.start({ wrapper })).rejects.toThrow(/submit-temp.*different file systems/);
  }
});
