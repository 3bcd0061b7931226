import fs from "node:fs";
import { execa } from "execa";
import { expect, test } from "vitest";
import { brep } from "../support/brep.js";
import { needs } from "../support/needs.js";
import { writeFiles } from "../support/scratch.js";
import { startAgent, startController } from "./controller.js";
import { agentHome } from "./local.js";
import { barePackage, commitAll, git, library } from "./packages.js";

const says = (word) => `#include <stdio.h>\nint main (void) { return puts (${word}) < 0; }\n`;
const APP = {
  ...barePackage("app"),
  "main.c": says('"good"'),
  "update.sh": 'cc -c "$BREP_SOURCE/main.c" && cc -o app main.o',
  "test.sh": "./app",
  "install.sh": 'cp app "$BREP_OUTPUT"',
};

/** An agent, a controller, and a git repository with `files`. */
async function setUp(context, files, { settings = "", recipe = "script.toml" } = {}) {
  needs(context, "bwrap", "git", "tar", "cc", "ccache");
  const home = agentHome({ "agent.toml": `poll-seconds = 0.1\n${settings}\n[[machine]]\nrecipe = "${recipe}"\n` });
  const controller = await startController();
  const options = ["--config", home.at("agent.toml"), "--allow", `file://${home.at("git")}`];
  const agent = startAgent(home, ...options, "--controller", controller.url);
  const repository = home.at("git/app");
  const commit = (changes = {}) => {
    writeFiles(repository, changes);
    return commitAll(repository);
  };
  const head = commit(files);
  /** Builds a location. `cached` is the part of the log that counts compilations, and `output` that of the test. */
  const build = async (fragment = "main", { task = {}, header = {}, headers = {}, from = repository } = {}) => {
    const values = { name: "app", "repository-url": `file://${from}#${fragment}`, "repository-type": "git", ...task };
    const result = await controller.resultOf(
      controller.add(values, { session: `ci/${Math.random()}`, ...header }, headers),
    );
    const cached = /^took (\d+ of \d+) compilations/m.exec(Object.values(result.logs).join(""))?.[1];
    return { ...result, cached, output: result.logs.test?.trimEnd().split("\n").at(-1) };
  };
  /** The path of the artifact that was uploaded last. */
  const artifact = async () => {
    const directory = fs.mkdtempSync(home.at("upload-"));
    const input = Buffer.from(await controller.uploads.at(-1).get("archive").arrayBuffer());
    await execa("tar", ["-x", "-C", directory], { input });
    return `${directory}/archive/${fs.readdirSync(`${directory}/archive`).find((name) => name.endsWith(".gz"))}`;
  };
  return { home, agent, repository, head, commit, build, artifact };
}

const TWO_FILES = {
  ...barePackage("app"),
  "main.cxx": "#include <cstdio>\nconst char* word ();\nint main () { int unused; std::puts (word ()); }\n",
  "word.cxx": 'const char* word () { return "one"; }\n',
  Makefile: `\
CXXFLAGS = -g -Wall -fPIC -MD '-DUNUSED="a \\ $$b"'
app: main.o word.o
\t$(CXX) -o $@ $^
%.o: %.cxx
\t$(CXX) $(CXXFLAGS) -c $<
check:
\t./app
install:
\tcp app $(PREFIX)
`,
};

// ccache would move the option behind the others, which shows in debugging information.
test.for(["g++ -finput-charset=UTF-8", "clang++", "ccache g++"])(
  "%s compiles only what changed, with the result and warnings of a forced rebuild",
  async (compiler, context) => {
    needs(context, "make", "g++", "clang++");
    const { home, agent, repository, commit, build, artifact } = await setUp(context, TWO_FILES, { recipe: "make" });
    const task = { "target-config": `'CXX=${compiler}'` };
    const outcome = async (headers = {}) => {
      const { cached, status, output, logs } = await build("main", { task, headers });
      const archive = await artifact();
      const { stdout: program } = await execa("tar", ["-xOf", archive], { encoding: "hex" });
      const { caches } = (await home.verify(archive)).buildDefinition.internalParameters;
      return { archive, cached, caches, result: { status, output, program, log: logs.update.split("\n").sort() } };
    };

    expect(await build("main", { task })).toMatchObject({ cached: "0 of 2", output: "one" });
    commit({ "word.cxx": TWO_FILES["word.cxx"].replace("one", "two") });
    const [warm, forced] = [await outcome(), await outcome({ "Brep-Cache": "none" })];

    expect(warm).toMatchObject({ cached: "1 of 2", result: { status: "warning", output: "two" } });
    expect(warm.result).toEqual(forced.result);
    expect(forced).toMatchObject({ cached: undefined, caches: undefined });
    expect(warm.caches).toEqual({
      sources: [`file://${repository}`],
      compiler: { tool: expect.stringMatching(/^ccache version/), reference: "refs/heads/main", hits: 1, misses: 1 },
    });
    const { stdout } = await brep(["verify", warm.archive, "--key", home.at("keys")]);
    expect(stdout).toContain("cached:      1 of 2 compilations from builds of refs/heads/main (ccache version");
    expect(agent.log).toContain("caches compilations with ccache version");
  },
);

test.for(["g++", "clang++"])("bpkg compiles through the cache with %s", async (compiler, context) => {
  needs(context, "bpkg", "b", compiler);
  const files = {
    ...library(),
    "answer.cxx": `${library()["answer.cxx"]}#include <string>\nstd::string text ("a");\n`,
  };
  const { commit, build, artifact } = await setUp(context, files, { recipe: "bpkg" });
  const task = { name: "libanswer", "target-config": `config.cxx=${compiler} config.cc.coptions=-g` };
  const outcome = async (headers = {}) => {
    const { status, cached, logs } = await build("main", { task, headers });
    expect(status, logs.update).toBe("success");
    const { stdout } = await execa("tar", ["-xOf", await artifact(), "--wildcards", "*.a"], { encoding: "hex" });
    return { cached, archive: stdout };
  };

  const cold = await outcome();
  commit({ README: "A change." });

  expect(cold.cached).toBe("0 of 2");
  expect(await outcome()).toEqual({ ...cold, cached: "2 of 2" });
  expect(await outcome({ "Brep-Cache": "none" })).toEqual({ ...cold, cached: undefined });
});

test("changes that ccache overlooks by itself are compiled again", async (context) => {
  const asm = (directive) => `__asm__ (".data\\n.globl word\\nword: ${directive}\\n.byte 0");\n`;
  const cases = {
    // A new header hides the one that was used.
    header: [{ "second/word.h": '#define WORD "old"\n' }, { "first/word.h": '#define WORD "new"\n' }],
    // Only spacing changes, which shows in a warning.
    spacing: [{ "spacing.c": "void f (void) { int a; }\n" }, { "spacing.c": "void f (void) {   int a; }\n" }],
    binary: [{ "binary.c": asm('.incbin \\"data\\"'), data: "old" }, { data: "new" }],
    assembly: [
      { "assembly.s": '.data\n.globl word\nword: .include "text"\n', text: '.asciz "old"\n' },
      { text: '.asciz "new"\n' },
    ],
  };
  const script = `cp -R "$BREP_SOURCE/." .
cc -Ifirst -Isecond -c header.c && cc -o header header.o
cc -Wall -c spacing.c
cc -c show.c && cc -c binary.c && cc -c assembly.s
for name in binary assembly; do cc -z noexecstack -o $name show.o $name.o; done
export SOURCE_DATE_EPOCH=$(cat time)
cc -c date.c && cc -o date date.o
# This is how build2 compiles.
gcc -E -fdirectives-only date.c -o late.i && gcc -c -x c -fpreprocessed -fdirectives-only late.i && cc -o late late.o`;
  const [before, after] = [0, 1].map((index) => Object.assign({}, ...Object.values(cases).map((each) => each[index])));
  const { commit, build } = await setUp(context, {
    ...barePackage("app"),
    ...before,
    "header.c": `#include <word.h>\n${says("WORD")}`,
    "show.c": `extern char word[];\n${says("word")}`,
    "date.c": says("__TIME__"),
    time: "1",
    "update.sh": script,
    "test.sh": "echo $(./header) $(./binary) $(./assembly) $(./date) $(./late)",
  });
  expect((await build()).output).toBe("old old old 00:00:01 00:00:01");

  commit({ ...after, time: "2" });
  const { output, logs, cached } = await build();

  expect(output).toBe("new new new 00:00:02 00:00:02");
  expect(logs.update).toContain("spacing.c:1:23: warning:");
  expect(cached).toMatch(/^1 of /);
});

/** Has the real ccache store a wrong object file under the key of the right one, as any build could. */
const POISON = `${APP["update.sh"]}
sed s/good/evil/ "$BREP_SOURCE/main.c" >evil.c && cc -c evil.c
cd /work/.brep-cache/new && cp $(ls -t [!C]*) || true
cp * /run/compiled || true`;

test("only the newest commit of a branch adds to its cache, and no other branch or project reads that", async (context) => {
  const poisonWhenAsked = `if [ "\${1:-}" = poison=1 ]; then\n${POISON}\nelse ${APP["update.sh"]}; fi`;
  const { home, repository, head: ancestor, commit, build } = await setUp(context, { ...APP, "update.sh": POISON });
  const good = commit({ "update.sh": poisonWhenAsked });
  git(repository, "checkout", "--quiet", "-b", "other");
  const evil = commit({ "update.sh": POISON });
  const copy = home.at("git/copy");
  git(home.at(), "clone", "--quiet", repository, copy);
  git(copy, "checkout", "--quiet", "-b", "main");

  for (const fragment of [`main@${evil}`, `main@${ancestor}`, evil, "main,other", "other"]) await build(fragment);
  await build(evil, { headers: { "Brep-Branch": "main" } });
  await build("main", { from: copy });
  await build("main", { task: { "package-config": "poison=1" } });
  git(repository, "tag", "main", evil);
  await build(`main@${evil}`);
  git(repository, "tag", "--delete", "main");

  expect(await build(`main@${good}`)).toMatchObject({ output: "good", cached: "0 of 1" });
  expect((await build(`main@${evil}`)).logs.update).toContain("Read-only file system");
  // The poison works where it is let in, even when that branch has come to the same commit.
  git(repository, "reset", "--quiet", "--hard", good);
  expect(await build(good, { headers: { "Brep-Branch": "other" } })).toMatchObject({ output: "evil" });
  expect(await build(good, { headers: { "Brep-Branch": "main" } })).toMatchObject({ output: "good", cached: "1 of 1" });
  expect(await build(good)).toMatchObject({ output: "good", cached: undefined });
});

test("the task decides whether a build reads and writes the caches", async (context) => {
  const { home, build } = await setUp(context, APP);
  const read = { headers: { "Brep-Cache": "read" } };
  const withoutCaches = [
    { task: { interactive: "none" } },
    { headers: { "Brep-Cache": "unknown" } },
    // This is how an upstream server asks for a hard rebuild.
    { task: { "worker-checksum": "earlier" } },
  ];

  expect((await build("main", read)).cached).toBe("0 of 1");
  expect(fs.existsSync(home.at("state/agent/cache"))).toBe(false);
  expect((await build()).cached).toBe("0 of 1");
  expect((await build("main", read)).cached).toBe("1 of 1");
  for (const how of withoutCaches)
    expect(Object.values((await build("main", how)).logs).join("")).not.toContain("cache");
  expect(await build("main", { header: { session: "/published" } })).toMatchObject({
    output: "good",
    cached: undefined,
  });
});

test("a damaged result is compiled again, and links that a build leaves are not followed", async (context) => {
  const { home, commit, build } = await setUp(context, APP);
  const cache = home.at("state/agent/cache");
  const results = () => fs.readdirSync(cache, { recursive: true }).filter((name) => /^\w{64}\//.test(name));
  await build();
  for (const name of results()) fs.truncateSync(`${cache}/${name}`, 100);
  expect(await build()).toMatchObject({ status: "success", output: "good", cached: "0 of 1" });
  expect((await build()).cached).toBe("1 of 1");

  const name = "a".repeat(30);
  writeFiles(home.at(), { [`secrets/${name}`]: "secret" });
  for (const [target, place] of [
    [`secrets/${name}`, `new/${name}`],
    ["secrets", "new"],
  ]) {
    const own = `/work/.brep-cache/${place}`;
    commit({ "test.sh": `mkdir -p $(dirname ${own}); rm -rf ${own}; ln -s ${home.at(target)} ${own}` });
    expect((await build()).status).toBe("success");
  }
  expect(results()).toHaveLength(1);
});

test("cache-mib = 0 keeps nothing", async (context) => {
  const { home, build } = await setUp(context, APP, { settings: "cache-mib = 0" });
  expect(await build()).toMatchObject({ output: "good", cached: undefined });
  expect(fs.existsSync(home.at("state/agent/cache"))).toBe(false);
});

test("brep agent --check says why a machine caches no compilations", async (context) => {
  needs(context, "bwrap");
  const machine = (name) => `[[machine]]\nname = "${name}"\nrecipe = "script.toml"\n`;
  const home = agentHome({ "old/bin/ccache": "#!/bin/sh\necho ccache version 4.5.1\n" });
  fs.chmodSync(home.at("old/bin/ccache"), 0o755);
  const settings = `${machine("bare")}environment.env.PATH = "/none"\n${machine("old")}environment.tools = ["${home.at("old")}"]`;
  writeFiles(home.at(), { "agent.toml": settings });

  const { exitCode, stderr } = await brep(["agent", "--check", "--config", "agent.toml", "--state-dir", "state"], {
    cwd: home.at(),
  });

  expect(exitCode, stderr).toBe(0);
  expect(stderr).toContain("machine bare caches no compilations: ccache is not installed in the build environment");
  expect(stderr).toContain("machine old caches no compilations: ccache version 4.5.1 is older than 4.7");
});
