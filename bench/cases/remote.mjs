// Remote builds, over the Unix socket and in the sandbox.
//
// Time: a C project of 1,000 files, of which as many are compiled as make the local build take 5 s; the rest are
// headers. `build-cli make`, which also brings back every object file, alternates with `make`, each in a fresh copy.
// The figures are medians of three.
//
// Memory: the peak resident size of a fresh server that does the large job, beside one that does a quarter of it. The
// source is random, so it does not compress. The reader takes nothing for the first second, then at most 50 MB/s.
import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

const DIST = path.resolve(import.meta.dirname, "../../dist/cli");
const FILES = 1000;
const MB = 1e6;

function write(directory, files) {
  for (const [name, content] of Object.entries(files)) {
    fs.mkdirSync(path.dirname(path.join(directory, name)), { recursive: true });
    fs.writeFileSync(path.join(directory, name), content);
  }
  return directory;
}

const fresh = (scratch) => fs.mkdtempSync(path.join(scratch, "run-"));

async function withServer(scratch, work) {
  const directory = write(fresh(scratch), {
    "server.toml": `service.socket.path = "socket"
      artifacts.storage_root = "artifacts"
      [build]
      workspace_root = "workspaces"
      commands = { make = "/usr/bin/make", sh = "/bin/sh" }`,
  });
  const args = [`${DIST}/main.js`, "remote", "serve", "--config", `${directory}/server.toml`];
  const server = spawn(process.execPath, args, { stdio: ["ignore", "ignore", "pipe"] });
  const exited = once(server, "exit");
  try {
    const [line] = await once(server.stderr, "data");
    if (!line.includes("listening on")) throw new Error(String(line));
    const config = `connection.endpoint = "unix://${directory}/socket"\nartifacts.include = ["out/**"]`;
    const peak = () => (Number(/VmHWM:\s*(\d+)/.exec(fs.readFileSync(`/proc/${server.pid}/status`))[1]) * 1024) / MB;
    return await work((files) => write(fresh(scratch), { ...files, ".build-service/config.toml": config }), peak);
  } finally {
    server.kill();
    await exited;
  }
}

/** Resolves to the seconds that the command took. */
async function run([program, ...args], cwd, read = (output) => output.resume()) {
  const start = performance.now();
  const child = spawn(program, args, { cwd, stdio: ["ignore", "pipe", "inherit"] });
  const [[code]] = await Promise.all([once(child, "close"), read(child.stdout)]);
  if (code !== 0) throw new Error(`${program} ${args.join(" ")} exited with ${code}`);
  return (performance.now() - start) / 1000;
}

const remotely = (...command) => [process.execPath, `${DIST}/build-cli.js`, ...command];

function cProject(sources) {
  const lines = (count, line) => Array.from({ length: count }, (_, index) => line(index)).join("\n");
  const files = {
    Makefile: `out/lib.a: $(patsubst src/%.c,out/%.o,$(wildcard src/*.c))\n\tar rc $@ $^
out/%.o: src/%.c | out\n\t$(CC) -O2 -Iinclude -c -o $@ $<\nout:\n\tmkdir out\n`,
  };
  for (let n = 0; n < FILES - 1 - sources; n++) {
    files[`include/part${n % 20}/h${n}.h`] = lines(100, (i) => `int declared_${n}_${i}(int first, int second);`);
  }
  for (let n = 0; n < sources; n++) {
    const body = lines(20, (i) => `int f_${n}_${i}(int a) { int s = 0; while (a--) s += a * ${i} ^ s; return s; }`);
    files[`src/s${n}.c`] = `#include <stdio.h>\n#include "part${n % 20}/h${n}.h"\n${body}\n`;
  }
  return files;
}

const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

function row(work, ours, reference, unit, limit) {
  const ratio = ours / reference;
  return { work, ours, reference, unit, ratio, target: `≤ ${limit} ×`, met: ratio <= limit };
}

function buildTime(scratch, quick) {
  return withServer(scratch, async (project) => {
    const trial = await run(["make"], project(cProject(40)));
    const files = cProject(Math.min(Math.round((40 * 5) / trial), FILES / 2 - 1));
    const [ours, local] = [[], []];
    for (let round = 0; round < (quick ? 1 : 3); round++) {
      local.push(await run(["make"], project(files)));
      const directory = project(files);
      ours.push(await run(remotely("make"), directory));
      fs.accessSync(`${directory}/out/lib.a`);
    }
    return row("build-cli on 1,000 files, beside local make", median(ours), median(local), "s", 1.2);
  });
}

function peakForSource(scratch, megabytes) {
  return withServer(scratch, async (project, peak) => {
    const check = `test $(wc -c <data) = ${megabytes * MB}`;
    await run(remotely("sh", "-c", check), project({ data: randomBytes(megabytes * MB) }));
    return peak();
  });
}

function peakForOutput(scratch, megabytes) {
  async function readSlowly(output) {
    await sleep(1000);
    const start = performance.now();
    let bytes = 0;
    for await (const chunk of output) {
      bytes += chunk.length;
      const ahead = (bytes / (50 * MB)) * 1000 - (performance.now() - start);
      if (ahead > 0) await sleep(ahead);
    }
    if (bytes !== megabytes * MB) throw new Error(`${bytes} bytes of output arrived`);
  }
  return withServer(scratch, async (project, peak) => {
    const script = `yes 'src/module.c:12:3: warning: unused variable' | head -c ${megabytes * MB}`;
    await run(remotely("sh", "-c", script), project({ data: "" }), readSlowly);
    return peak();
  });
}

export default async function ({ scratch, quick }) {
  const output = quick ? 200 : 1000;
  const flat = async (work, peak, size) =>
    row(
      `${work} of ${size} MB, beside ${size / 4}`,
      await peak(scratch, size),
      await peak(scratch, size / 4),
      "MB",
      1.25,
    );
  return [
    await buildTime(scratch, quick),
    await flat("server memory, source", peakForSource, 128),
    await flat("server memory, slowly read output", peakForOutput, output),
  ];
}
