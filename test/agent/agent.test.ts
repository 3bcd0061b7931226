import { createPublicKey } from "node:crypto";
import fs from "node:fs";
import os from "node:os";
import { execa } from "execa";
import { expect, test } from "vitest";
import { Cores } from "../../src/agent/build/cores.js";
import { loadAgentConfig } from "../../src/agent/config.js";
import { fingerprintOf } from "../../src/agent/signing/keys.js";
import { isSignatureOf } from "../../src/build2/protocol/challenge.js";
import { brep, PROJECT } from "../support/brep.js";
import { needs } from "../support/needs.js";
import { writeFiles } from "../support/scratch.js";
import { listen, startAgent, startController } from "./controller.js";
import { agentHome, KEY } from "./local.js";
import { barePackage, commitAll, under } from "./packages.js";

/** An agent with the script recipe, and a controller whose tasks come from git repositories beside it. */
async function setUp(context, settings = "") {
  needs(context, "bwrap", "git", "tar");
  const home = agentHome({ "agent.toml": `poll-seconds = 0.1\n${settings}\n[[machine]]\nrecipe = "script.toml"\n` });
  const controller = await startController();
  const options = ["--config", home.at("agent.toml"), "--allow", `file://${home.at("git")}`];
  const start = (url = controller.url) => startAgent(home, ...options, "--controller", url);
  /** Makes a package, and returns the values of a task for it. */
  const taskFor = (name, files = {}, ...values) => {
    writeFiles(home.at("git", name), { ...barePackage(name, "1.0.0", ...values), ...files });
    const commit = commitAll(home.at("git", name));
    return { name, "repository-url": `file://${home.at("git", name)}#main@${commit}`, "repository-type": "git" };
  };
  const workspaces = () =>
    fs.existsSync(home.at("state/agent/builds")) ? fs.readdirSync(home.at("state/agent/builds")) : [];
  /** The work directories of the builds that have come to `WAIT`. */
  const waiting = () =>
    workspaces()
      .map((id) => home.at("state/agent/builds", id, "work"))
      .filter((work) => fs.existsSync(`${work}/waiting`));
  return { home, controller, start, taskFor, workspaces, waiting };
}

const INSTALL = { "install.sh": 'echo "$@" > "$BREP_OUTPUT/arguments"' };
const WAIT = { "update.sh": "touch /work/waiting; until [ -e /work/go ]; do sleep 0.05; done" };

test("a task is built, signed, uploaded and reported, in spite of a controller that fails at first", async (context) => {
  const { home, controller, start, taskFor, workspaces } = await setUp(context);
  controller.refusals = { "build-task": [503, 0], upload: [0, 502], "build-result": [429, 0] };
  const session = controller.add({ ...taskFor("app", INSTALL), "target-config": `a="1 2"`, "package-config": "b=3" });
  const agent = start(controller.url.replace("//", "//agent:p%40ss@"));

  const result = await controller.resultOf(session);

  expect(result.status).toBe("success");
  expect(Object.keys(result.statuses)).toEqual(["fetch", "update", "test", "install", "upload"]);
  expect(isSignatureOf(controller.challenge, result.signature, createPublicKey(KEY))).toBe(true);
  expect(controller.history.filter((line) => line !== "build-task 200").join()).toBe(
    "build-task 503,build-task 0,upload 0,upload 502,upload 200,build-result 429,build-result 0,build-result 200",
  );
  expect(controller.requests[0]).toMatchObject({ fingerprint: fingerprintOf(KEY), toolchainName: "script" });
  expect([...controller.logins]).toEqual([`Basic ${btoa("agent:p@ss")}`]);

  const [form] = controller.uploads;
  expect([form.get("session"), form.get("challenge")]).toEqual([session, result.signature.toString("base64")]);
  await execa("tar", ["-x", "-C", home.at()], { input: Buffer.from(await form.get("archive").arrayBuffer()) });
  const archive = home.at("archive", fs.readdirSync(home.at("archive"))[0]);
  expect((await home.verify(archive)).runDetails.metadata.invocationId).toBe(session);
  expect((await execa("tar", ["-xOf", archive])).stdout).toBe("a=1 2 b=3");
  expect(await agent.stop()).toBe(0);
  expect(agent.log).not.toMatch(/p(%40|@)ss/);
  expect([...workspaces(), ...fs.readdirSync(home.at("state/agent/results"))]).toEqual([]);
});

test("a package configuration's overrides reach every step, and the log names what no step takes", async (context) => {
  const { controller, start, taskFor } = await setUp(context);
  const task = taskFor("app", { "test.sh": 'echo "got $* and <$BUILD2_VAR_OVR>"' });
  const config = "# It's a comment.\na=1 !b=2 '!c=3 4'\nscript:d=5\n+bpkg.bindist.archive.post:build/post.bx";
  const sessions = [config, "{ a=1 ?libz"].map((text) => controller.add({ ...task, "package-config": text }));
  start();

  const [good, bad] = await Promise.all(sessions.map(controller.resultOf));

  expect(good.status).toBe("success");
  expect(good.logs.test).toContain("\ngot a=1 d=5 and <!b=2\n!c=3 4>\n");
  expect(good.logs.fetch).toContain("post.bx is left out: the script recipe does not run the hook");
  expect([bad.status, bad.logs.fetch]).toEqual(["error", expect.stringContaining("no closing brace for { a=1 ?libz")]);
});

test("each way to end has its status, operation and log", async (context) => {
  const { controller, start, taskFor } = await setUp(context, "builds = 3\nlimits.output-mib = 1\nlimits.disk-mib = 1");
  const cases = [
    [taskFor("warns", { "update.sh": "echo a.c:1: warning: odd" }), "update", "warning", "odd"],
    [{ ...taskFor("custom", { "test.sh": "echo LNK4099" }), "warning-regex": "'^LNK\\d+'" }, "test", "warning", "LNK"],
    [taskFor("fails", { "test.sh": "printf '\\377\\000'; exit 2" }), "test", "error", "script.test exited with code 2"],
    [taskFor("crashes", { "test.sh": "kill -SEGV $$" }), "test", "abnormal", "script.test"],
    [taskFor("floods", { "update.sh": "yes $(seq 100)" }), "update", "abort", "bytes of output left out"],
    [taskFor("fills", { "update.sh": "head -c 2M /dev/urandom >large" }), "update", "abort", "bytes of disk space"],
    [{ ...taskFor("absent"), version: "2.0.0" }, "fetch", "error", "has no absent/2.0.0"],
    [{ ...taskFor("stops"), interactive: "bpkg.update" }, "fetch", "error", "unknown breakpoint bpkg.update"],
    [{ ...taskFor("quote"), "package-config": "a='b" }, "fetch", "abort", "unterminated quote"],
  ];
  const sessions = cases.map(([task]) => controller.add(task));
  start();

  for (const [index, [task, operation, status, text]] of cases.entries()) {
    const result = await controller.resultOf(sessions[index]);
    expect([result.status, result.statuses[operation]], task.name).toEqual([status, status]);
    expect(result.logs[operation]).toContain(text);
  }
  expect(controller.uploads).toEqual([]);
});

test("a build that takes too long is aborted", async (context) => {
  const { controller, start, taskFor } = await setUp(context, "limits.build-seconds = 1");
  const session = controller.add(taskFor("slow", WAIT));
  start();

  const { status, logs } = await controller.resultOf(session);

  expect(status).toBe("abort");
  expect(logs.update).toContain("the build did not finish in 1 seconds");
});

test("a refused upload fails the build, and a result that is too large is sent shorter", async (context) => {
  const { controller, start, taskFor } = await setUp(context);
  controller.refusals = { upload: [413], "build-result": [413] };
  const session = controller.add(taskFor("app", { ...INSTALL, "update.sh": "seq 20000" }));
  start();

  const { status, logs, workerChecksum } = await controller.resultOf(session);

  expect([status, workerChecksum]).toEqual(["error", undefined]);
  expect(logs.upload).toContain("answered 413: not now");
  expect(logs.update).toMatch(/^\[the start was too much for the server\]\n[\d\n]{8186}20000\n$/);
});

test("hosts that a project names are contacted only if they are on the allow-list", async (context) => {
  const { controller, start, taskFor } = await setUp(context);
  const asked = [];
  const other = await listen((request, response) => response.writeHead(404).end(String(asked.push(request.url))));
  const repositories = { "repositories.manifest": `: 1\nrole: prerequisite\nlocation: ${other}/1\n` };
  const sessions = [
    controller.add(taskFor("app", repositories, "depends: liba")),
    controller.add({ name: "liba", "repository-url": `${other}/1`, "repository-type": "pkg" }),
  ];
  start();

  for (const session of sessions) {
    expect((await controller.resultOf(session)).logs.fetch).toContain(`${other}/1 is not on the allow-list; whoever`);
  }
  expect(asked).toEqual([]);
});

test("a rebuild is skipped only while nothing has changed", async (context) => {
  const { home, controller, start, taskFor } = await setUp(context);
  taskFor("liba", { "install.sh": "true" });
  const repositories = `: 1\nrole: prerequisite\nlocation: git+file://${home.at("git/liba")}#main\n`;
  const task = taskFor("app", { "repositories.manifest": repositories }, "depends: liba");
  start();
  const first = await controller.resultOf(controller.add(task));
  const checksums = { "worker-checksum": first.workerChecksum, "dependency-checksum": first.dependencyChecksum };
  const rebuild = async (header) =>
    (await controller.resultOf(controller.add({ ...task, ...checksums }, header))).status;

  expect(await rebuild({ "agent-checksum": first.agentChecksum })).toBe("skip");
  expect(await rebuild({})).toBe("success");
  taskFor("liba", { "install.sh": "false" });
  expect(await rebuild({ "agent-checksum": first.agentChecksum })).toBe("error");
});

test("builds run side by side up to the limit, and SIGTERM lets them finish", async (context) => {
  const { controller, start, taskFor, waiting } = await setUp(context, "builds = 2\nstop-seconds = 600");
  const sessions = ["one", "two", "three"].map((name) => controller.add(taskFor(name, WAIT)));
  const agent = start();
  await expect.poll(waiting).toHaveLength(2);

  const exit = agent.stop();
  await agent.logs("stopping");
  for (const work of waiting()) fs.writeFileSync(`${work}/go`, "");

  expect(await exit).toBe(0);
  expect(controller.requests).toHaveLength(2);
  for (const session of sessions.slice(0, 2)) expect((await controller.resultOf(session)).status).toBe("success");
});

test("each step gets its share of the cores, by the number of builds that run when it starts", async (context) => {
  const { home, controller, start, taskFor, waiting } = await setUp(context, "builds = 2");
  const showJobs = { "test.sh": 'echo "jobs: $BREP_JOBS."' };
  const alone = new Cores(await loadAgentConfig({ config: home.at("agent.toml") })).join().nextStep();
  const first = controller.add(taskFor("one", { ...WAIT, ...showJobs }));
  start();
  await expect.poll(waiting, { timeout: 100_000 }).toHaveLength(1);

  const beside = await controller.resultOf(controller.add(taskFor("two", showJobs)));
  fs.writeFileSync(`${waiting()[0]}/go`, "");

  expect(beside.logs.test).toContain(`jobs: ${Math.ceil(os.availableParallelism() / 2)}.`);
  expect((await controller.resultOf(first)).logs.test).toContain(`jobs: ${alone}.`);
});

test("a build that outlasts the stop is given back", async (context) => {
  const { controller, start, taskFor, waiting, workspaces } = await setUp(context, "stop-seconds = 0");
  const session = controller.add(taskFor("app", WAIT));
  const agent = start();
  await expect.poll(waiting).toHaveLength(1);

  expect(await agent.stop()).toBe(0);

  expect((await controller.resultOf(session)).status).toBe("interrupt");
  expect(workspaces()).toEqual([]);
});

test("after a crash, a finished build's result is sent and a running one is given back", async (context) => {
  const { controller, start, taskFor, waiting, workspaces } = await setUp(context, "builds = 2");
  controller.refusals["build-result"] = Array(10_000).fill(503);
  const [running, finished] = [controller.add(taskFor("one", WAIT)), controller.add(taskFor("two"))];
  const first = start();
  await expect.poll(waiting).toHaveLength(1);
  await first.logs("trying again");
  await first.stop("SIGKILL");
  controller.refusals["build-result"] = [];

  start();

  expect((await controller.resultOf(running)).status).toBe("interrupt");
  expect((await controller.resultOf(finished)).status).toBe("success");
  expect(workspaces()).toEqual([]);
});

test("an agent whose state directory was taken over gives its build back, and stops", async (context) => {
  const { home, controller, start, taskFor, waiting } = await setUp(context);
  const session = controller.add(taskFor("app", WAIT));
  const agent = start();
  await expect.poll(waiting, { timeout: 100_000 }).toHaveLength(1);

  fs.rmSync(home.at("state/agent/running.lock"), { recursive: true });

  expect((await controller.resultOf(session)).status).toBe("interrupt");
  expect(await agent.exit).toBe(1);
  expect(agent.log).toContain("another agent has taken over");
});

test("a breakpoint leaves the sandbox open to the login that the controller was given", async (context) => {
  const { home, controller, start, taskFor } = await setUp(context);
  const task = taskFor("app", { "update.sh": "echo built > state", "test.sh": "grep -q mended state", ...INSTALL });
  const agent = start();
  const enterAt = async (interactive, place, script) => {
    const session = controller.add({ ...task, interactive });
    await agent.logs(`stopped ${place}`);
    const [, ...login] = controller.requests.at(-1).interactiveLogin.split(" ");
    const { stdout } = await brep([...login, "--", "sh", "-c", script]);
    await brep(["sandbox", "--release", login.at(-1)]);
    return { stdout, ...(await controller.resultOf(session)) };
  };

  expect(await enterAt("error", "after script.test", 'cat "$BREP_BUILD/state"')).toMatchObject({
    stdout: "built\n",
    status: "error",
  });
  expect(await enterAt("script.test", "before script.test", 'echo mended > "$BREP_BUILD/state"')).toMatchObject({
    status: "success",
  });
  await execa("tar", ["-x", "-C", home.at()], {
    input: Buffer.from(await controller.uploads[0].get("archive").arrayBuffer()),
  });
  const provenance = await home.verify(home.at("archive", fs.readdirSync(home.at("archive"))[0]));
  expect(provenance.buildDefinition.internalParameters.interactive).toBe(true);
});

test("the key signs nothing but a challenge", async (context) => {
  const { controller, start, taskFor } = await setUp(context);
  controller.add(taskFor("one"), { challenge: "anything else" });
  const session = controller.add(taskFor("two"));
  const agent = start();

  await controller.resultOf(session);

  expect(controller.results).toHaveLength(1);
  expect(agent.log).toContain("sent a challenge that is not 64 hexadecimal digits");
});

test("a dependency's version meets the constraints of all its dependents", async (context) => {
  const { controller, start, taskFor } = await setUp(context);
  const packages = {
    app: barePackage("app", "1.0.0", "depends: liba", "depends: libnone | libb", "depends: libwin ? ($windows)"),
    libb: barePackage("libb", "1.0.0", "depends: liba < 2.0.0"),
    old: barePackage("liba", "1.5.0"),
    new: barePackage("liba", "2.0.0"),
  };
  const list = `: 1\n${Object.keys(packages)
    .map((name) => `location: ${name}/\n`)
    .join(":\n")}`;
  const files = Object.assign(
    { "packages.manifest": list },
    ...Object.entries(packages).map(([name, each]) => under(name, each)),
  );
  const session = controller.add(taskFor("app", files));
  start();

  const { status, logs } = await controller.resultOf(session);

  expect(status).toBe("success");
  expect(logs.fetch.match(/(?<=^fetched )\S+/gm)).toEqual(["app/1.0.0", "liba/1.5.0", "libb/1.0.0"]);
});

test("brep agent key makes the key once and prints its public half", async () => {
  const home = agentHome();
  const command = ["agent", "key", "--state-dir", home.at("fresh")];

  const [made, found] = [await brep(command), await brep(command)];

  expect(made.stderr).toBe(
    `made ${home.at("fresh/agent/agent.key")}, with the fingerprint ${fingerprintOf(createPublicKey(made.stdout))}\n`,
  );
  expect(found.stdout).toBe(made.stdout);
  expect(home.read("fresh/agent/agent.pub.pem")).toBe(made.stdout);
});

test.for([
  ["", [], "give --controller URL"],
  ["", ["--controller", "localhost:8080"], "expected an http or https URL"],
  ['controller = "http://127.0.0.1:1"', [], "agent.toml: controller: unknown key; did you mean 'controllers'?"],
  ["[[machine]]\n[[machine]]\nnetwork = 1", [], "agent.toml: machine[1].network: "],
  ['user = "daemon"', ["--check", "--unsandboxed"], "builds cannot run unsandboxed as daemon"],
  ['key = "none.key"', ["--check"], "none.key: no such key; make one with: brep agent key"],
  ["[[machine]]\n[[machine]]", ["--check", "--recipe", "script.toml"], "is there twice"],
  ["", ["--check", "--recipe", "lacking.toml"], "the lacking recipe needs no-such-tool, but in the build environment"],
])("brep agent explains a mistake (%#)", async ([settings, args, message], context) => {
  needs(context, "bwrap");
  const home = agentHome({ "agent.toml": settings });
  writeFiles(home.at(), { "lacking.toml": `tools.no-such-tool = "no-such-tool -v"\n${home.read("script.toml")}` });

  const { exitCode, stderr } = await brep(["agent", "--config", "agent.toml", "--state-dir", "state", ...args], {
    cwd: home.at(),
  });

  expect(exitCode).toBe(1);
  expect(stderr).toContain(message);
});

test("the example configuration loads, also with every commented setting turned on", async () => {
  const example = fs.readFileSync(`${PROJECT}/etc/agent.toml`, "utf8");
  const home = agentHome({ "all.toml": example.replace(/^#(?=\S)/gm, "") });

  expect((await loadAgentConfig({ config: `${PROJECT}/etc/agent.toml` })).controllers).toEqual([
    "http://127.0.0.1:8080",
  ]);
  expect((await loadAgentConfig({ config: home.at("all.toml") })).machine).toHaveLength(2);
});
