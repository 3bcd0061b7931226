import { randomBytes } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import { execa } from "execa";
import { beforeEach, expect, onTestFinished, test } from "vitest";
import { PROJECT } from "../support/brep.js";
import { needs } from "../support/needs.js";
import { scratchDirectory, writeFiles } from "../support/scratch.js";
import { BUILD_CLI, isRunning, startRemote, uniqueSeconds, zipOf } from "./support.js";

beforeEach((context) => needs(context, "bwrap"));

const WRAPPER = fs.readFileSync(`${PROJECT}/etc/remote/make`, "utf8");
const BARE_WRAPPER = '#!/bin/sh\nexec build-cli "$@"\n';

const projectFor = (endpoint, files = {}, more = "") =>
  scratchDirectory({
    ".build-service/config.toml": `artifacts.include = ["out/**"]\nconnection.endpoint = "${endpoint}"\n${more}`,
    file: "",
    ...files,
  });

const buildCli = (cwd, args, options = {}) =>
  execa(process.execPath, [BUILD_CLI, ...args], { cwd, reject: false, ...options });

/** Runs `make` as a user does who has put the wrappers, and build-cli, first on PATH. */
function makeThrough(...wrappers) {
  const launcher = `#!/bin/sh\nexec "${process.execPath}" "${BUILD_CLI}" "$@"\n`;
  const folders = wrappers.map((make) => scratchDirectory({ make, "build-cli": launcher }));
  const env = { PATH: [...folders, process.env.PATH].join(":"), MAKEFLAGS: undefined, MAKELEVEL: undefined };
  return (cwd, ...args) => execa("make", args, { cwd, env, reject: false });
}

const C_PROJECT = {
  Makefile: [
    "out/greet: out/main.o out/word.o\n\t$(CC) -o $@ $^",
    "out/%.o: src/%.c\n\t@mkdir -p out\n\t$(CC) $(CFLAGS) -c -o $@ $<",
    "where:\n\t@pwd\n",
  ].join("\n"),
  "src/main.c": '#include <stdio.h>\nconst char *word(void);\nint main(void) { printf("%s %d", word(), N); }\n',
  "src/word.c": 'const char *word(void) { return "hello"; }\n',
};

test("builds a C project through the make wrapper over the socket, and then only what changed", async (context) => {
  needs(context, "make", "cc");
  const build = { commands: { make: "/usr/bin/make" }, environment: { allow: ["CFLAGS"] } };
  const remote = await startRemote({ build, service: { http: { enabled: false } } });
  const project = projectFor(remote.socket, C_PROJECT, 'request.env.CFLAGS = "-O1 -DN=7"');
  const make = makeThrough(WRAPPER);

  expect(await make(project, "-j2")).toMatchObject({ exitCode: 0, stderr: "" });
  expect((await execa(`${project}/out/greet`)).stdout).toBe("hello 7");
  expect((await make(`${project}/src`, "-C", "..")).stdout).toContain("'out/greet' is up to date");

  writeFiles(project, { "src/word.c": 'const char *word(void) { return "again"; }\n' });
  expect((await make(project)).stdout.match(/src\/\w+\.c/g)).toEqual(["src/word.c"]);
  expect((await execa(`${project}/out/greet`)).stdout).toBe("again 7");

  writeFiles(project, { "src/word.c": "broken" });
  expect(await make(project)).toMatchObject({ exitCode: 2, stderr: expect.stringMatching(/word\.c:1.*error/) });
  expect(await make(project, "-f", "../Makefile")).toMatchObject({
    exitCode: 1,
    stderr: expect.stringMatching(/400: make -f/),
  });
  expect(remote.workspaces()).toEqual([]);
});

test.for([
  ["the wrapper", [WRAPPER]],
  ["two wrappers", [WRAPPER, WRAPPER]],
  ["a wrapper that names no command", [BARE_WRAPPER]],
])("%s runs make remotely in a project, and locally elsewhere", async ([, wrappers], context) => {
  needs(context, "make");
  const remote = await startRemote({ build: { commands: { make: "/usr/bin/make" } } });
  const make = makeThrough(...wrappers);
  const files = { Makefile: "where:\n\t@pwd\nfail:\n\t@exit 1\n" };
  const project = projectFor(remote.socket, files);
  for (const args of [[], ["where"], ["-s", "where"]]) expect((await make(project, ...args)).stdout).toBe("/work");
  const plain = scratchDirectory(files);
  expect((await make(plain, "where")).stdout).toBe(plain);
  expect((await make(plain, "fail")).exitCode).toBe(2);
});

test("modes, times, links and odd names survive the trip, and excluded files stay behind", async () => {
  const remote = await startRemote();
  const big = randomBytes(700_000);
  const files = {
    "in/tool": "#!/bin/sh\n",
    "in/é \\ \n.txt": "odd",
    "in/big": big,
    "in/.hidden": "",
    "in/a/skip.o": "",
    "out/tool": "old",
  };
  const project = projectFor(remote.socket, files, 'sources.exclude = ["*.o", "out", ".build-service/**"]');
  const time = new Date("2021-03-04T05:06:07.891Z");
  fs.chmodSync(`${project}/in/tool`, 0o751);
  fs.utimesSync(`${project}/in/tool`, time, time);
  fs.symlinkSync("tool", `${project}/in/relative`);
  fs.symlinkSync(`${project}/in/tool`, `${project}/in/absolute`);

  const run = await buildCli(project, ["sh", "-c", "ls -A; cp -a in out; ln -s $PWD/out/tool out/made"], {
    env: { TZ: "Asia/Tokyo" },
  });
  expect(run).toMatchObject({ exitCode: 0, stdout: "file\nin", stderr: "" });
  const tool = fs.statSync(`${project}/out/tool`);
  expect([tool.mode & 0o777, tool.mtime]).toEqual([0o751, time]);
  expect(["relative", "absolute", "made"].map((name) => fs.readlinkSync(`${project}/out/${name}`))).toEqual([
    "tool",
    "tool",
    "tool",
  ]);
  expect(fs.readFileSync(`${project}/out/é \\ \n.txt`, "utf8")).toBe("odd");
  expect(fs.readFileSync(`${project}/out/big`).equals(big)).toBe(true);
  expect([fs.readdirSync(`${project}/out/a`), fs.existsSync(`${project}/out/.hidden`)]).toEqual([[], true]);
});

test("output that goes to one place keeps its order, and otherwise its streams", async () => {
  const remote = await startRemote();
  const project = projectFor(remote.socket);
  const args = ["sh", "-c", "for i in $(seq 300); do echo é$i; echo 😀$i >&2; done"];
  const lines = (...marks) =>
    Array.from({ length: 300 }, (_, i) => marks.map((mark) => `${mark}${i + 1}`))
      .flat()
      .join("\n");
  expect(await buildCli(project, args)).toMatchObject({ stdout: lines("é"), stderr: lines("😀") });
  const joined = await execa("sh", ["-c", '"$@" 2>&1', "sh", process.execPath, BUILD_CLI, ...args], { cwd: project });
  expect(joined.stdout).toBe(lines("é", "😀"));
});

test("Ctrl-C cancels the build", async () => {
  const remote = await startRemote();
  const seconds = uniqueSeconds();
  const client = buildCli(projectFor(remote.url), ["sh", "-c", `sleep ${seconds}; :`]);
  await expect.poll(() => isRunning(seconds)).toBe(true);
  client.kill("SIGINT");
  expect((await client).signal).toBe("SIGINT");
  await expect.poll(async () => (await remote.ask("GET", "/builds")).json[0].status).toBe("cancelled");
  expect([isRunning(seconds), remote.workspaces()]).toEqual([false, []]);
});

test("says why it failed", async () => {
  const remote = await startRemote({ build: { max_upload_bytes: 100_000 } });
  const project = projectFor(remote.socket);
  const linked = projectFor(remote.socket);
  fs.symlinkSync(scratchDirectory(), `${linked}/elsewhere`);
  const large = { large: randomBytes(8_000_000) };
  for (const [cwd, args, exitCode, message] of [
    [project, ["--timeout", "1", "sh", "-c", "sleep 600"], 124, "the build timed out"],
    [
      project,
      ["--endpoint", `unix://${project}/none`, "sh"],
      1,
      `no answer from unix://${project}/none: connect ENOENT`,
    ],
    [project, ["--endpoint", "localhost:80", "sh"], 1, "must start with http://, https:// or unix://"],
    [projectFor(remote.socket, large), ["cargo"], 1, "400: command cargo is not allowed"],
    [projectFor(remote.socket, large), ["sh"], 1, "413: the upload exceeds max_upload_bytes"],
    [projectFor(remote.url, large), ["sh"], 1, "413: the upload exceeds max_upload_bytes"],
    [linked, ["sh"], 1, "elsewhere is a link that leads out of the project"],
    [scratchDirectory(), ["sh"], 1, "there is no .build-service/config.toml"],
  ]) {
    expect(await buildCli(cwd, args)).toMatchObject({ exitCode, stderr: expect.stringContaining(message) });
  }
});

/** A server that answers every build with these events, and every download with this archive. */
async function hostileServer(events, archive) {
  const server = http.createServer((request, response) => {
    request
      .resume()
      .on("end", () =>
        response.end(request.method === "GET" ? archive : events.map((event) => `${JSON.stringify(event)}\n`).join("")),
      );
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  return `http://127.0.0.1:${server.address().port}`;
}

test.for([
  ["a name that climbs out", () => ({ "out/../../escape": "" }), /leads outside/],
  ["an absolute name", (outside) => ({ [`${outside}/escape`]: "" }), /absolute path/],
  ["a link that leads out", (outside) => ({ "out/link": { link: outside } }), /outside the archive/],
  ["a file below its own link", () => ({ "out/link": { link: ".." }, "out/link/file": "changed" }), /link/],
  ["a file that was not asked for", () => ({ "out/fine": "", file: "changed" }), /not among artifacts.include/],
  ["a file below the project's link", () => ({ "out/a": "", "out/mine/escape": "" }), /out\/mine is a directory, but/],
  ["a file below the project's file", () => ({ "out/a": "", "out/kept/b": "" }), /out\/kept is a directory, but/],
  ["a file in place of a directory", () => ({ "out/a": "", "out/folder": "" }), /out\/folder is a file or link, but/],
])("refuses artifacts with %s", async ([, entries, message]) => {
  const outside = scratchDirectory();
  const archive = await zipOf(entries(outside));
  const endpoint = await hostileServer(
    [{ type: "exit", code: 0, artifacts: { path: "/a", size: archive.length } }],
    archive,
  );
  const project = projectFor(endpoint, { "out/kept": "", "out/folder/kept": "" }, 'sources.include = ["file"]');
  fs.symlinkSync(outside, `${project}/out/mine`);
  const TMPDIR = scratchDirectory();

  expect(await buildCli(project, ["sh"], { env: { TMPDIR } })).toMatchObject({
    exitCode: 1,
    stderr: expect.stringMatching(message),
  });
  expect([outside, TMPDIR, `${project}/out`].map((each) => fs.readdirSync(each))).toEqual([
    [],
    [],
    ["folder", "kept", "mine"],
  ]);
  expect(fs.readFileSync(`${project}/file`, "utf8")).toBe("");
});

test("a stream that ends without an exit event is a failure", async () => {
  const run = await buildCli(projectFor(await hostileServer([{ type: "stdout", data: "half" }])), ["sh"]);
  expect(run).toMatchObject({
    exitCode: 1,
    stdout: "half",
    stderr: expect.stringMatching(/broke before the build ended/),
  });
});
