import { generateKeyPairSync } from "node:crypto";
import fs from "node:fs";
import { execa } from "execa";
import { expect, test } from "vitest";
import { makePlan } from "../../src/agent/local/plan.js";
import { Projects } from "../../src/agent/local/projects.js";
import { publicPem } from "../../src/agent/signing/keys.js";
import { Log } from "../../src/platform/log/log.js";
import { tarOf } from "../platform/archive/fixtures.js";
import { as, CALLERS } from "../sandbox/callers.js";
import { systemEntries } from "../sandbox/root-file-system.js";
import { brep } from "../support/brep.js";
import { needs } from "../support/needs.js";
import { sha256 } from "../support/requests.js";
import { writeFiles } from "../support/scratch.js";
import { agentHome } from "./local.js";
import { commitAll, git, library, manifest, program, SCRIPT_RECIPE, under } from "./packages.js";

function project(files, homeFiles = {}) {
  const home = agentHome({ ...under("project", files), ...homeFiles });
  const root = home.at("project");
  const build = (...args) => brep(["build", "--state-dir", home.at("state"), ...args], { cwd: root });
  return {
    ...home,
    root,
    build,
    script: (...args) => build("--recipe", home.at("script.toml"), ...args),
    plan: async (...args) =>
      (await build("--dry-run", ...args)).stdout.replace(/\/.*/g, "").split("\n").filter(Boolean),
    artifact: (name) =>
      fs
        .readdirSync(`${root}/brep-output`)
        .filter((file) => file.startsWith(`${name}-`))
        .map((file) => `${root}/brep-output/${file}`)[0],
  };
}

/** Packages with nothing but a manifest, from their dependencies by name. */
const graph = (edges) =>
  Object.fromEntries(
    Object.entries(edges).map(([name, dependencies]) => [
      `${name}/manifest`,
      manifest(name, "1.0.0", ...dependencies.map((dependency) => `depends: ${dependency}`)),
    ]),
  );
const GRAPH = graph({ app: ["libb", "liba"], liba: [], libb: ["liba"], tool: [] });
const statuses = (stdout) =>
  stdout.split("\n").flatMap((line) => /^(\w+)\/\S+ +(\w+)/.exec(line)?.slice(1).join(" ") ?? []);

test("make and g++ build a program with the library before it, into signed artifacts", async (context) => {
  needs(context, "bwrap", "make", "g++", "git", "tar");
  const it = project({ ...under("ask", program("1.0.0-a.0.z")), ...under("libanswer", library()) });
  const commit = commitAll(it.root);

  const { exitCode, stdout, stderr } = await it.build("--recipe", "make", "--target-config", 'CXXFLAGS="-O1 -Wall"');

  expect({ exitCode, statuses: statuses(stdout) }, stderr).toEqual({
    exitCode: 0,
    statuses: ["libanswer success", "ask success"],
  });
  expect(stdout).toContain("2 built, 0 failed, 0 skipped");
  expect(stderr).toContain("[1/2] libanswer/1.0.0: update\n");
  const log = it.read("project/brep-output/ask.log");
  expect(log).toContain("g++ -O1 -Wall -o ask");
  expect(log).not.toContain("answer.cxx");
  expect(await it.runFrom(it.artifact("ask"), "bin/ask")).toBe("answer: 42");
  const { buildDefinition } = await it.verify(it.artifact("ask"));
  expect(buildDefinition.externalParameters.version).toMatch(`.${commit.slice(0, 12)}`);
  expect(buildDefinition.resolvedDependencies[0].digest.gitCommit).toBe(commit);
  expect(buildDefinition.internalParameters.tools.make).toMatch(/^GNU Make/);
  expect(git(it.root, "status", "--porcelain")).toBe("");
  expect(fs.readdirSync(it.at("state/agent/local"))).toEqual([]);
});

test("a failure skips its dependents, and only those", async (context) => {
  needs(context, "bwrap");
  const it = project({
    ...GRAPH,
    "liba/install.sh": 'touch "$BREP_OUTPUT/a"',
    "tool/update.sh": "echo x.c:1: warning: odd",
  });
  expect((await it.script()).exitCode).toBe(0);
  expect(it.artifact("liba")).toBeDefined();
  writeFiles(it.root, { "liba/test.sh": "echo it broke; exit 3" });

  const { exitCode, stdout, stderr } = await it.script();

  expect(exitCode).toBe(1);
  expect(statuses(stdout)).toEqual(["liba error", "libb skipped", "app skipped", "tool warning"]);
  expect(stdout).toContain("1 built, 1 failed, 2 skipped");
  expect(stderr).toContain("  | it broke\n");
  expect(stderr).toContain("  | error: script.test exited with code 3\n");
  expect(it.artifact("liba")).toBeUndefined();
  expect(statuses((await it.script("--fail-fast")).stdout).at(-1)).toBe("tool skipped");
});

test("a dependency that was not asked for is built on the way, and one that is missing fails its dependent", async (context) => {
  needs(context, "bwrap");
  const it = project({
    ...GRAPH,
    ...graph({ lost: ["libnone ^2.0.0"] }),
    "liba/install.sh": 'echo from liba > "$BREP_OUTPUT/note"',
    "liba/test.sh": "false",
    "libb/update.sh": "cat $BREP_DEPENDENCIES/note",
  });

  const { stdout, stderr } = await it.script("lost", "./libb");

  expect(statuses(stdout)).toEqual(["lost error", "libb success"]);
  expect(stderr).toContain("lost/1.0.0 needs libnone ^2.0.0, which none of its repositories has");
  expect(it.read("project/brep-output/libb.log")).toContain("\nfrom liba\n");
});

test("archives are built too, in the order of their dependencies", async (context) => {
  needs(context, "bwrap", "tar");
  const it = project({}, { ...GRAPH, "libb/install.sh": 'touch "$BREP_OUTPUT/b"', "project/bad.tar.gz": "text" });
  for (const name of ["liba", "libb"]) await execa("tar", ["-czf", `project/${name}.tar.gz`, name], { cwd: it.at() });

  expect(statuses((await it.script("libb.tar.gz", "liba.tar.gz")).stdout)).toEqual(["liba success", "libb success"]);

  const [source] = (await it.verify(it.artifact("libb"))).buildDefinition.resolvedDependencies;
  expect(source.digest.sha256).toBe(sha256(fs.readFileSync(new URL(source.uri))));
  expect((await it.script("bad.tar.gz")).stderr).toContain("bad.tar.gz: not a tar archive");
});

test("a package of tests runs with the package that names it", async (context) => {
  needs(context, "bwrap");
  const it = project({
    "liba/manifest": manifest("liba", "1.0.0", "tests: checks == $"),
    "checks/manifest": manifest("checks"),
    "checks/test.sh": "echo using $BREP_DEPENDENCIES; false",
  });

  const { stdout } = await it.script("checks");

  expect(stdout).toMatch(/^liba\/1.0.0 +error .* in test/);
  expect(it.read("project/brep-output/liba.log")).toContain("\nusing /work/output/liba\n");
});

test("a build sees no ignored file, no .git and no key, and another key can sign", async (context) => {
  needs(context, "bwrap", "git");
  const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const it = project(
    {
      manifest: manifest("app"),
      ".gitignore": ".env\n",
      ".env": "TOKEN=1",
      "release.key": privateKey.export({ type: "pkcs8", format: "pem" }),
      "install.sh":
        'echo files: $(ls -A "$BREP_SOURCE" | sort); touch "$BREP_OUTPUT/a"; ! touch "$BREP_SOURCE/x" || exit 1',
    },
    { "keys/agent.pem": publicPem(privateKey) },
  );
  git(it.root, "init", "--quiet");

  expect((await it.script("--signing-key", "release.key")).exitCode).toBe(0);

  expect(it.read("project/brep-output/app.log")).toContain("\nfiles: .gitignore install.sh manifest\n");
  expect((await it.verify(it.artifact("app"))).buildDefinition.internalParameters).toMatchObject({
    sandboxed: true,
    network: false,
  });
});

test("an output directory that became a link is not packed", async (context) => {
  needs(context, "bwrap");
  const it = project({ manifest: manifest("app") }, { "private/app/secret": "x" });
  writeFiles(it.root, { "install.sh": `rm -r /work/output; ln -s ${it.at("private")} /work/output` });

  const { exitCode, stderr } = await it.script();

  expect(exitCode).toBe(1);
  expect(stderr).toContain("the output directory was replaced by a link");
  expect(it.artifact("app")).toBeUndefined();
});

test("installed files over the limit fail the build, and leave no artifact", async (context) => {
  needs(context, "bwrap");
  const it = project({ manifest: manifest("app"), "install.sh": "head -c 2000000 /dev/zero >/work/output/app/big" });
  writeFiles(it.at(), { "agent.toml": "limits.artifact-mib = 1" });

  const { exitCode, stderr } = await it.script("--config", it.at("agent.toml"));

  expect(exitCode).toBe(1);
  expect(stderr).toContain("the installed files take more than 1 MiB");
  expect(it.artifact("app")).toBeUndefined();
});

test("a key in a directory that builds can see is refused", async (context) => {
  needs(context, "bwrap");
  const it = project({ manifest: manifest("app") });
  writeFiles(it.at(), { "agent.toml": `[[machine]]\nenvironment.tools = ["${it.at("state")}"]` });

  expect((await it.script("--config", it.at("agent.toml"))).stderr).toContain("is in a directory that builds can see");
});

test("so is a configuration that holds a password", async (context) => {
  needs(context, "bwrap");
  const it = project({ manifest: manifest("app") });
  const config = `logins = ["https://me:secret@example.net"]\n[[machine]]\nenvironment.tools = ["${it.at("sdk")}"]`;
  writeFiles(it.at(), { "sdk/agent.toml": config });

  const { stderr } = await it.script("--config", it.at("sdk/agent.toml"));

  expect(stderr).toContain("agent.toml is in a directory that builds can see");
});

test.for(CALLERS.slice(0, 2))(
  "$caller builds in a root file system, made once and refreshed for each package",
  async (caller, context) => {
    const archive = await tarOf(systemEntries(["sh", "cat", "mkdir", "rm"]));
    const { home, brep } = as(caller, context, {
      ...under("project", graph({ liba: [], libb: [] })),
      "project/liba/update.sh": "echo saw $(cat /history)",
      "project/libb/update.sh": 'echo saw $(cat /history); echo > "$BREP_OUTPUT/b"',
      "script.toml": SCRIPT_RECIPE,
      "system.tar": archive,
      "agent.toml": "",
    });
    const environment = `url = "${home}/system.tar"\nsha256 = "${sha256(archive)}"`;
    const scripts = 'bootstrap = "echo made >> /history"\nrefresh = "echo fresh >> /history"';
    fs.writeFileSync(
      `${home}/agent.toml`,
      `[[machine]]\nrecipe = "script.toml"\n[machine.environment]\n${environment}\n${scripts}`,
    );

    const { stdout, stderr } = await brep(["build", "--config", "agent.toml", "--verbose", "./project"]);

    expect(stdout, stderr).toMatch(/libb-1.0.0-\w+-linux0.tar.gz\n2 built/);
    // One refresh comes before the bootstrap, and one before the check of the tools.
    expect(stderr.match(/^saw .*/gm)).toEqual(["saw fresh made fresh fresh", "saw fresh made fresh fresh fresh"]);
  },
);

test("--unsandboxed builds on the host, and the provenance says so", async () => {
  const it = project({ manifest: manifest("app"), "install.sh": 'cp "$BREP_SOURCE/manifest" "$BREP_OUTPUT"' });

  expect((await it.script("--unsandboxed")).stderr).toContain("warning: builds run with no isolation");

  expect((await it.verify(it.artifact("app"))).buildDefinition.internalParameters.sandboxed).toBe(false);
});

test("packages are ordered, chosen by name or directory, and joined by their dependents", async () => {
  const it = project(GRAPH);

  expect(await it.plan()).toEqual(["liba", "libb", "app", "tool"]);
  expect(await it.plan("APP", "liba/")).toEqual(["liba", "app"]);
  expect(await it.plan("libb", "--dependents")).toEqual(["libb", "app"]);
});

test("a revision range selects the packages that it changed", async (context) => {
  needs(context, "git");
  const it = project({ ...GRAPH, "liba/old name é": "moved", "common/shared.h": "1", README: "1" });
  fs.symlinkSync("../common", `${it.root}/tool/common`);
  commitAll(it.root);
  const changed = async (range) => {
    const plan = await makePlan({ packages: [it.root], changed: range }, new Projects([], 0), new Log(() => undefined));
    return plan.packages.map((each) => each.manifest.name);
  };
  const afterCommit = async (change) => {
    change();
    commitAll(it.root);
    return changed("HEAD~1..HEAD");
  };

  git(it.root, "switch", "--quiet", "--create", "other");
  expect(await afterCommit(() => writeFiles(it.root, { "app/x": "" }))).toEqual(["app"]);
  git(it.root, "switch", "--quiet", "main");
  expect(await afterCommit(() => git(it.root, "mv", "liba/old name é", "libb/new"))).toEqual(["liba", "libb"]);
  expect(await afterCommit(() => writeFiles(it.root, { "common/shared.h": "2" }))).toEqual(["tool"]);
  expect(await changed("other..main")).toEqual(["liba", "libb", "tool"]);
  expect(await afterCommit(() => writeFiles(it.root, { README: "2" }))).toEqual([]);
  expect(await it.build("--changed", "HEAD~1..")).toMatchObject({
    exitCode: 0,
    stderr: expect.stringContaining("nothing to build"),
  });
  writeFiles(it.root, { "libb/untracked": "" });
  expect(await it.plan("--changed", "HEAD", "--dependents")).toEqual(["libb", "app"]);
  await expect(changed("nope..HEAD")).rejects.toThrow("unknown revision nope");
});

test.for([
  [graph({ app: ["liba"], liba: ["libb"], libb: ["liba"] }), [], "dependency cycle: liba -> libb -> liba\n"],
  [
    GRAPH,
    ["libc"],
    "libc is not a package of this project, a directory or an archive; there are app, liba, libb, tool\n",
  ],
  [{ README: "" }, [], "a package is a directory with a file named manifest\n"],
  [{ "a/manifest": manifest("app", "x y") }, [], "a/manifest:3:10: "],
  [{ "a/manifest": manifest("app"), "b/manifest": manifest("app") }, [], "app is both in "],
  [{ ...GRAPH, "tool/manifest": Buffer.from(`\ufeff${manifest("tool")}`, "utf16le") }, [], "tool/manifest:1:1: "],
  [{ "packages.manifest": ": 1\nlocation: gone/\n" }, [], "gone/manifest: does not exist"],
  [GRAPH, ["--changed", "HEAD"], "--changed needs a git repository"],
  [GRAPH, ["--jobs", "many"], "--jobs: expected a number"],
  [GRAPH, ["--allow", "a b"], "invalid allow-list entry"],
])("brep build explains what is wrong (%#)", async ([files, args, message]) => {
  const { exitCode, stderr } = await project(files).build(...args);

  expect(exitCode).toBe(1);
  expect(stderr).toContain(message);
  expect(stderr).not.toContain("    at ");
});

test("an interrupted run ends its build, cleans up and still gives a summary", async (context) => {
  needs(context, "bwrap");
  const it = project({ ...GRAPH, "libb/update.sh": "echo waiting; sleep 600" });
  const running = it.script("--verbose");
  running.stderr.on("data", (chunk) => String(chunk).includes("+ sleep") && running.kill("SIGINT"));

  const { exitCode, stdout } = await running;

  expect(exitCode).toBe(130);
  expect(statuses(stdout)).toEqual(["liba success", "libb skipped", "app skipped", "tool skipped"]);
  expect(fs.readdirSync(it.at("state/agent/local"))).toEqual([]);
});

test("distribution packages are kept with their provenance, until the package is built again", async (context) => {
  needs(context, "bwrap");
  const result = JSON.stringify({ package: { files: [{ type: "main.deb", path: "app.deb" }] } });
  const install = `mkdir -p "$BREP_BINDIST/debian"; cd "$BREP_BINDIST/debian"; echo '${result}' > bindist-result.json; touch app.deb`;
  const { root, script, verify } = project({ manifest: manifest("app"), "install.sh": install });
  const packages = `${root}/brep-output/app.packages`;

  expect(await script("--package-config", "+bbot.bindist.upload:")).toMatchObject({ exitCode: 0 });
  expect((await verify(`${packages}/debian/app.deb`)).buildDefinition.externalParameters.package).toBe("app");

  // Without the upload step, what a build leaves there is ignored.
  expect(await script()).toMatchObject({ exitCode: 0 });
  expect(fs.existsSync(packages)).toBe(false);
});
