import { expect, onTestFinished, test, vi } from "vitest";
import { runCommand } from "../../src/remote/apis/commands/run-command.js";
import { ImageBuild } from "../../src/remote/apis/images/image-build.js";
import { runSandboxed } from "../../src/sandbox/run.js";
import { needs } from "../support/needs.js";
import { scratchDirectory } from "../support/scratch.js";

const log = { write: () => undefined };
const { signal } = new AbortController();

/** Returns a function that runs commands in namespaces, but like a guest takes an hour before it starts the first. */
function slowToStart(context) {
  needs(context, "bwrap");
  vi.useFakeTimers({ toFake: ["Date"] });
  onTestFinished(() => vi.useRealTimers());
  const ready = Date.now() + 3_600_000;
  return (command, options) => {
    if (Date.now() < ready) vi.setSystemTime(ready);
    return runSandboxed(command, options);
  };
}

test("the start of a guest leaves a command build all its time to pack the artifacts", async (context) => {
  const lease = { run: slowToStart(context) };
  const job = { id: "1", workspace: scratchDirectory(), directory: scratchDirectory(), log, signal };
  const artifacts = { include: ["out"], exclude: [] };
  const request = { program: "/bin/sh", args: ["-c", "echo made >out"], artifacts, timeoutSeconds: 100 };
  const session = { request, events: { send: () => undefined } };
  const config = { build: { max_extracted_files: 10 }, artifacts: {} };

  const outcome = await runCommand(job, session, { lease, sandbox: {} }, config);

  expect(outcome).toMatchObject({ exitCode: 0, files: [{ name: "artifacts.zip" }] });
});

test("an image build's commands share the time limit from the start of the first", async (context) => {
  const run = slowToStart(context);
  const limits = [];
  const builder = {
    buildOptions: [],
    async run(_args, options) {
      limits.push(options.limits.timeoutSeconds);
      const result = await run(["echo", `sha256:${"0".repeat(64)}`], options);
      vi.setSystemTime(Date.now() + 30_000);
      return result;
    },
  };
  const policy = { timeoutSeconds: 100, memoryMegabytes: 128, buildArguments: {} };
  const build = new ImageBuild({ builder, policy, secrets: new Map(), log, signal });

  await build.build("Dockerfile", undefined);
  await build.push("builds/1");

  expect(limits).toEqual([100, 70]);
});
