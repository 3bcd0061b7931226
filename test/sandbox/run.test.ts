import fs from "node:fs";
import os from "node:os";
import { beforeEach, describe, expect, test } from "vitest";
import { holdSandbox } from "../../src/sandbox/hold.js";
import { visiblePath } from "../../src/sandbox/launch.js";
import { runSandboxed } from "../../src/sandbox/run.js";
import { brep } from "../support/brep.js";
import { needs } from "../support/needs.js";
import { scratchDirectory } from "../support/scratch.js";
import { ISOLATIONS, needsIsolation, processesMounting, processesWith, uniqueSleep } from "./callers.js";
import { guestForFile } from "./guest.js";

beforeEach((context) => needs(context, "bwrap"));
const sharedGuest = guestForFile();

async function sh(script, options = {}) {
  const output = { stdout: "", stderr: "" };
  const onOutput = (chunk, stream) => {
    output[stream] += chunk;
    return options.onOutput?.(chunk, stream);
  };
  return Object.assign(output, await runSandboxed(["sh", "-c", script], { ...options, onOutput }));
}

/** The options that choose an isolation, or none. */
async function modeOf(context, isolation) {
  if (isolation === "none") return { unsandboxed: true };
  needsIsolation(context, isolation);
  return { guest: isolation === "vm" ? await sharedGuest() : undefined };
}

describe.for([...ISOLATIONS, "none"])("with the isolation %s", (isolation) => {
  let mode;
  beforeEach(async (context) => {
    mode = await modeOf(context, isolation);
  });

  test("input, both streams and the exit code come through", async () => {
    expect(await sh("cat; echo two >/dev/stderr; exit 3", { ...mode, input: "one" })).toEqual({
      ...{ stdout: "one", stderr: "two\n" },
      ...{ exitCode: 3, stopped: undefined, failure: "exited with code 3" },
    });
    expect(await runSandboxed(["no-such-program"], mode)).toMatchObject({ exitCode: 127 });
  });

  test("merged output keeps its exact order", async () => {
    const { stdout } = await sh("for i in $(seq 500); do echo $i; echo -$i >&2; done", { ...mode, mergeOutput: true });
    expect(stdout).toBe(Array.from({ length: 500 }, (_, index) => `${index + 1}\n-${index + 1}\n`).join(""));
  });

  test("a slow reader holds the command back and loses nothing", async () => {
    const work = scratchDirectory();
    let size = 0;
    let sizeWhenDone;
    const onOutput = async (chunk) => {
      size += chunk.length;
      if (fs.existsSync(`${work}/done`)) sizeWhenDone ??= size;
      await new Promise((resolve) => setTimeout(resolve, 2));
    };
    await runSandboxed(["sh", "-c", "head -c 5000000 /dev/zero; touch done"], { ...mode, work, onOutput });
    expect(size).toBe(5_000_000);
    expect(sizeWhenDone ?? size).toBeGreaterThan(3_000_000);
  });

  test("a stalled reader loses nothing of a command that is killed, and gets no other command killed", async () => {
    const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
    const seconds = mode.guest ? 10 : 3;
    let stall;
    const onOutput = () => (stall ??= pause(seconds * 1000 + 1000));
    const script = "echo first; sleep 0.1; head -c 50000 /dev/zero";
    const options = { ...mode, onOutput, limits: { timeoutSeconds: seconds } };
    const killed = await sh(`${script}; sleep 600`, options);
    expect([killed.stdout.length, killed.stopped]).toEqual([50_006, "timeout"]);
    stall = undefined;
    const ended = await sh(script, options);
    expect([ended.stdout.length, ended.failure]).toEqual([50_006, undefined]);
  });

  test("an abort sends SIGTERM, then SIGKILL", async () => {
    const stopped = (script, graceSeconds) => {
      const stop = new AbortController();
      return sh(script, { ...mode, graceSeconds, signal: stop.signal, onOutput: () => stop.abort() });
    };
    const polite = await stopped("trap 'echo bye; exit 7' TERM; echo up; while :; do :; done", 600);
    expect(polite).toMatchObject({ stdout: "up\nbye\n", exitCode: 7, stopped: "abort" });
    expect(await stopped("trap '' TERM; echo up; sleep 600", 0.1)).toMatchObject({ exitCode: 137, stopped: "abort" });
  });

  test("an abort at any moment of the start leaves nothing", async () => {
    const seconds = uniqueSleep();
    const delays = Array.from({ length: 24 }, (_, index) => index);
    for (const delay of mode.guest ? [...delays, 100, 1001, 2500] : delays) {
      const options = {
        ...mode,
        work: scratchDirectory(),
        signal: AbortSignal.timeout(delay),
        graceSeconds: delay % 2,
      };
      expect(await runSandboxed(["sleep", seconds], options)).toMatchObject({ stopped: "abort" });
    }
    expect(mode.guest ? processesMounting(mode.guest.directory) : processesWith(seconds)).toEqual([]);
  });

  test("a reader that hangs or fails does not keep the run alive", async () => {
    const stop = new AbortController();
    const hang = () => new Promise(() => stop.abort());
    expect(await sh("yes", { ...mode, signal: stop.signal, onOutput: hang })).toMatchObject({ stopped: "abort" });
    await expect(sh("yes", { ...mode, onOutput: () => Promise.reject(new Error("disk full")) })).rejects.toThrow(
      "disk full",
    );
  });

  test("finds mounts and its directory by visiblePath", async () => {
    const mounts = [{ source: `${scratchDirectory({ "in/file": "text" })}/in`, target: "/src" }];
    const sandbox = { ...mode, mounts, work: scratchDirectory({ "sub/own": "own" }), cwd: "sub" };
    expect((await sh(`cat own ${visiblePath(sandbox, "/src/file")}`, sandbox)).stdout).toBe("owntext");
  });

  test("leaks no descriptor", async () => {
    const openCount = () => fs.readdirSync("/proc/self/fd").length;
    await sh("true", mode);
    const before = openCount();
    await Promise.all(Array.from({ length: mode.guest ? 2 : 32 }, () => sh("true", mode)));
    await expect.poll(openCount).toBeLessThanOrEqual(before);
  });
});

describe.for(ISOLATIONS)("in a sandbox with %s", (isolation) => {
  let mode;
  beforeEach(async (context) => {
    mode = await modeOf(context, isolation);
  });

  test.for([
    { options: { cwd: "missing" }, error: /could not be set up: .*\/work\/missing/ },
    { options: { mounts: [{ source: "/no/such" }] }, error: "cannot mount /no/such: it does not exist" },
    { options: { env: { A: "x\0--share-net" } }, error: /NUL character/ },
    { options: { env: { "A=B": "" } }, error: /invalid environment variable name/ },
    { options: { root: "/", unsandboxed: true }, error: /cannot be used without the sandbox/ },
  ])("a bad set-up is an error: $error", async ({ options, error }) => {
    await expect(sh("true", { ...mode, ...options })).rejects.toThrow(error);
  });

  test("directories in memory have a size", async () => {
    const { stderr } = await sh("head -c 2000000 /dev/zero >/tmp/a", {
      ...mode,
      limits: { temporaryBytes: 1_000_000 },
    });
    expect(stderr).toMatch(/No space left/);
  });

  test("shows the run-as user under its own name", async () => {
    const user = process.getuid() === 0 ? { uid: 4321, gid: 4322 } : { uid: process.getuid(), gid: process.getgid() };
    const work = scratchDirectory();
    expect((await sh("id -un; id -u; touch new", { ...mode, user, userName: "runner", work })).stdout).toBe(
      `runner\n${user.uid}\n`,
    );
    expect(fs.statSync(`${work}/new`)).toMatchObject(user);
  });

  test("a held sandbox can be entered until it is released, which ends the visit", async () => {
    const ticket = `${scratchDirectory()}/ticket`;
    const work = scratchDirectory({ file: "text" });
    const held = holdSandbox({ ...mode, work, env: { STEP: "update" } }, ticket);
    await expect.poll(() => fs.existsSync(ticket)).toBe(true);
    const visit = brep(["sandbox", "--enter", ticket], {
      input: "cat file; echo $STEP; uname -r; touch seen; sleep 600",
    });
    await expect.poll(() => fs.existsSync(`${work}/seen`), { timeout: 100_000 }).toBe(true);
    await brep(["sandbox", "--release", ticket]);
    expect(await held).toBe("released");
    expect(await visit).toMatchObject({
      stdout: `textupdate\n${mode.guest?.kernel.release ?? os.release()}\n`,
      failed: true,
    });
    expect((await brep(["sandbox", "--enter", ticket])).stderr).toMatch(/no sandbox is held open/);
    expect(await holdSandbox({ work }, ticket, { timeoutSeconds: 0.01 })).toBe("timeout");
    expect(fs.existsSync(ticket)).toBe(false);
  });
});

test("the host's keyrings are out of reach", async (context) => {
  needs(context, "perl");
  const keyctl = { x64: 250, arm64: 219 }[process.arch];
  context.skip(!keyctl, "needs x86-64 or AArch64");
  // keyctl has no operation -1, so a call that reaches the kernel fails with a different error than a filtered one.
  const script = `perl -e 'syscall(${keyctl}, -1); print $!'`;
  expect((await sh(script, { unsandboxed: true })).stdout).toBe("Operation not supported");
  expect((await sh(script)).stdout).toBe("Function not implemented");
});
