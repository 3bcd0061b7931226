import fs from "node:fs";
import { expect, test } from "vitest";
import { identify, killGroup, liveness } from "../../../src/platform/process/identity.js";
import { runProgram } from "../../../src/platform/process/run.js";
import { scratchDirectory } from "../../support/scratch.js";

const shell = (script, options = {}) => runProgram("sh", ["-c", script], options);

test("returns output byte for byte, and the end of stderr", async () => {
  const run = await shell("cat; printf '\\377\\n'; echo note >&2", { input: "a\n" });
  expect(run).toEqual({
    failure: undefined,
    exitCode: 0,
    stdout: Buffer.from("a\n\xff\n", "latin1"),
    stderr: "note\n",
  });
});

test.for([
  ["exit 3", {}, "exited with code 3"],
  ["kill -TERM $$", {}, "was ended by SIGTERM"],
  ["sleep 60", { timeoutSeconds: 0.1 }, "did not finish in 0.1 seconds"],
  ["yes", { outputLimit: 1000 }, "printed more than 1000 bytes"],
  ["sleep 60", { signal: AbortSignal.abort() }, "was stopped"],
])("says why `%s` failed", async ([script, options, failure]) => {
  expect((await shell(script, options)).failure).toBe(failure);
});

test("says that a program is missing", async () => {
  expect((await runProgram("/no/such/program", [])).failure).toMatch(/^could not be started: .*ENOENT/);
});

test("ends with the program, though a background job holds its output", async () => {
  let leader;
  const run = await shell("sleep 600 & head -c 100000 /dev/zero", {
    onStart: (pid) => {
      leader = pid;
    },
  });
  killGroup(leader);
  expect([run.failure, run.stdout.length]).toEqual([undefined, 100000]);
});

test("an abort kills the program's children too", async () => {
  const cwd = scratchDirectory();
  const stop = new AbortController();
  const run = shell("sleep 600 & echo $! >draft; mv draft child; wait", { cwd, signal: stop.signal });
  await expect.poll(() => fs.existsSync(`${cwd}/child`)).toBe(true);
  const child = identify(Number(fs.readFileSync(`${cwd}/child`, "utf8")));
  expect(liveness(child)).toBe("running");
  stop.abort();
  await run;
  await expect.poll(() => liveness(child)).toBe("ended");
});

test("a process of another machine is neither running nor ended", () => {
  expect(liveness(`0000000000000000-${process.pid}-1`)).toBe("unknown");
});
