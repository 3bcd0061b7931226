import fs from "node:fs";
import os from "node:os";
import { expect, test } from "vitest";
import { sha256 } from "../../src/fsops/sha256.js";
import { tarOf } from "../platform/archive/fixtures.js";
import { as, CALLERS, processesWith, uniqueSleep } from "../sandbox/callers.js";
import { systemEntries } from "../sandbox/root-file-system.js";
import { brep } from "../support/brep.js";
import { needs } from "../support/needs.js";
import { POSTGRESQL, postgresqlMachine, runThroughCi, startWithPackage } from "./auxiliary.js";
import { listen } from "./controller.js";
import { agentHome } from "./local.js";
import { barePackage, manifest, SCRIPT_RECIPE, under } from "./packages.js";

const PSQL = `${POSTGRESQL}/bin/psql -U test -d postgres -At`;

const auxiliary = (run, ready = "echo HOST=$BREP_ADDRESS", more = "") =>
  `[[auxiliary]]\nname = "linux-thing_1"\nrun = '''\n${run}\n'''\nready = '''\n${ready}\n'''\n${more}\n`;

/** Runs `brep build` on one package with the script recipe. */
async function buildLocally(context, toml, values, files, ...flags) {
  needs(context, "bwrap", "ip");
  const home = agentHome({
    "agent.toml": toml,
    ...under("app", { manifest: manifest("app", "1.0.0", ...values), ...files }),
  });
  const options = ["--state-dir", "../state", "--config", "../agent.toml", "--recipe", "../script.toml", "-v"];
  return brep(["build", ...options, ...flags], { cwd: home.at("app") });
}

test("a CI request's tests get two PostgreSQL servers on one port, under their labels", async (context) => {
  needs(context, "bwrap", "ip", "git", "make", "g++");
  const toml = `[[machine]]\nrecipe = "make"\n${postgresqlMachine(context)}copies = 2\n`;
  const values = [
    "build-auxiliary: *-postgresql_*",
    "build-auxiliary-pg-two: linux_debian_*-postgresql**",
    "default-build-config: FIRST=$getenv(DATABASE_HOST)",
  ];
  const Makefile = `all:
check:
\t${PSQL} -h $(FIRST) -c "create table kept (n int)" -c "select 'first ' || inet_server_port()"
\t${PSQL} -h $$PG_TWO_DATABASE_HOST -c "create table kept (n int)" -c "select 'second ' || inet_server_port()"
install:
\ttouch $(PREFIX)/installed
`;

  const { status, log, provenance } = await runThroughCi(toml, { ...barePackage("app", "1.0.0", ...values), Makefile });

  expect(status, log).toBe("success");
  expect(log).toContain("CREATE TABLE\nfirst 5432\n");
  expect(log).toContain("CREATE TABLE\nsecond 5432\n");
  const name = `${os.machine()}-linux_debian_12-postgresql_15`;
  expect(log).toContain(`auxiliary machine: ${name}`);
  const run = expect.stringContaining("initdb");
  expect(await provenance()).toMatchObject({
    network: false,
    auxiliaries: [
      { name, label: "", run },
      { name, label: "pg-two", run },
    ],
  });
});

test("build2 evaluates $getenv in the manifest's configuration", async (context) => {
  needs(context, "bpkg", "b", "g++");
  const values = [
    "build-auxiliary-db: *-postgresql_*",
    "default-build-config: config.app.host=$getenv(DB_DATABASE_HOST)",
  ];
  const files = {
    ...barePackage("app", "1.0.0", ...values),
    "build/root.build": "config [string] config.app.host\n",
    buildfile: "./: testscript manifest\n",
    testscript: `${PSQL} -h $config.app.host -c 'select 6 * 7' >'42'\n`,
  };

  const flags = ["--recipe", "bpkg", "--build-config", "default"];
  const { exitCode, stderr } = await buildLocally(context, postgresqlMachine(context), values, files, ...flags);

  expect(exitCode, stderr).toBe(0);
  expect(stderr).toMatch(/^test .*testscript/m);
});

test.for(CALLERS)("as $caller, each package gets a fresh server and cannot reach the host", async (caller, context) => {
  needs(context, "ip", "bash");
  let visits = 0;
  const { port } = new URL(await listen((_request, response) => response.end(String(++visits))));
  const script = `${PSQL} -h $DATABASE_HOST -c "create table kept (n int)"
    if bash -c ': >/dev/tcp/127.0.0.1/${port}'; then exit 1; fi
    echo "routes: $(sed 1d /proc/net/route | cut -f 2 | xargs)"`;
  const packageOf = (name) =>
    under(name, { manifest: manifest(name, "1.0.0", "build-auxiliary: *-postgresql_*"), "test.sh": script });
  const { brep } = as(caller, context, {
    "agent.toml": `[[machine]]\nrecipe = "script.toml"\nnetwork = true\n${postgresqlMachine(context)}`,
    "script.toml": SCRIPT_RECIPE,
    ...packageOf("one"),
    ...packageOf("two"),
  });

  const { exitCode, stderr } = await brep(["build", "--config", "agent.toml", "-v", "one", "two"]);

  expect(exitCode, stderr).toBe(0);
  expect(stderr.match(/^CREATE TABLE$/gm)).toHaveLength(2);
  expect(stderr).toContain("\nroutes: 0000A8C0\n");
  expect(stderr).toContain("note: the host's network is left out");
  expect(visits).toBe(0);
});

test.for([
  {
    when: "fails to start",
    toml: auxiliary("echo no disk; exit 3", "false"),
    ending: "no disk\nerror: the auxiliary machine linux-thing_1 exited with code 3 before it was ready",
  },
  {
    when: "never gets ready",
    toml: auxiliary("sleep 600", "echo not yet >&2; false", "limits.start-seconds = 3"),
    ending: "linux-thing_1\nnot yet\nerror: the auxiliary machine linux-thing_1 was not ready within 3 seconds",
  },
  {
    when: "reports nonsense",
    toml: auxiliary("sleep 600", "echo accepting connections"),
    ending: "linux-thing_1 reported a line that is not NAME=VALUE: accepting connections",
  },
  {
    when: "reports too much",
    toml: auxiliary("sleep 600", "seq -f A=%g 20000"),
    ending: "linux-thing_1 reported more than 64 KiB of settings",
  },
])("a machine that $when aborts the build with the cause", async ({ toml, ending }, context) => {
  const { stdout, stderr } = await buildLocally(context, toml, ["build-auxiliary: **"], { "test.sh": "echo tested" });

  expect(stdout).toMatch(/^app\/1.0.0 +abort .* in fetch/);
  expect(stderr).toContain(ending);
  expect(stderr).not.toContain("tested");
});

test.for(["sleep 600", "exit 1"])(
  "a machine that dies is the cause, if the test goes on to %s",
  async (next, context) => {
    const toml = postgresqlMachine(context);
    const script = `${PSQL} -h $DATABASE_HOST -c "copy (select 1) to program 'kill -KILL \\$(head -1 postmaster.pid)'" || :; ${next}`;

    const { stdout, stderr } = await buildLocally(context, toml, ["build-auxiliary: **"], { "test.sh": script });

    expect(stdout).toMatch(/^app\/1.0.0 +abort .* in test/);
    expect(stderr).toMatch(
      /ready to accept connections\n.*error: the auxiliary .* exited with code 137 during the build/s,
    );
  },
);

test.for([
  { values: ["build-auxiliary: *-mysql_*"], message: "matches *-mysql_*; the configuration has linux-thing_1" },
  { values: ["build-auxiliary-a-b: **", "build-auxiliary-a_b: **"], message: "would both set A_B_HOST" },
  { values: ["build-auxiliary-2nd: **"], message: "build-auxiliary-2nd would give variables that start with a digit" },
  { flags: ["--build-config", "nope"], message: "no package has the configuration nope; expected default" },
  { flags: ["--unsandboxed"], message: "auxiliary machines need the sandbox" },
])("brep build says: $message", async ({ values = ["build-auxiliary: **"], flags = [], message }, context) => {
  const { exitCode, stderr } = await buildLocally(context, auxiliary("sleep 600"), values, {}, ...flags);

  expect(stderr).toContain(message);
  expect(exitCode).toBe(1);
});

test("a named configuration has its own machines, and with none defined a package is built alone", async (context) => {
  const values = [
    "build-auxiliary: *-mysql_*",
    "db-build-config: A=$getenv(HOST)/$getenv(X)",
    "db-build-auxiliary: **",
  ];
  const files = { "test.sh": 'echo "got: $*."' };

  const named = await buildLocally(context, auxiliary("sleep 600"), values, files, "--build-config", "db");
  const alone = await buildLocally(context, "", values, files);

  expect(named.stderr).toContain("\ngot: A=192.168.0.2/$getenv(X).\n");
  expect(alone.stderr).toContain("warning: app is built without its auxiliary machines");
  expect(alone.stderr).toContain("\ngot: .\n");
});

test("--check starts each machine, and shows its settings or its failure", async (context) => {
  needs(context, "bwrap", "ip");
  const check = (toml) => {
    const home = agentHome({ "agent.toml": `[[machine]]\nrecipe = "script.toml"\n${toml}` });
    return brep(["agent", "--check", "--config", home.at("agent.toml"), "--state-dir", home.at("state")]);
  };

  const good = await check(auxiliary("sleep 600", "echo '# Comment'; echo; echo 'A=b \"c\"'"));
  const bad = await check(auxiliary("no-such-program", "false"));
  const twice = await check(auxiliary("true").repeat(2));

  expect(good).toMatchObject({ exitCode: 0, stderr: expect.stringContaining('auxiliary setting: A=b "c"\n') });
  expect(bad).toMatchObject({ exitCode: 1, stderr: expect.stringMatching(/no-such-program: .*not found.*code 127/s) });
  expect(twice).toMatchObject({ exitCode: 1, stderr: expect.stringContaining("linux-thing_1 is used twice") });
});

test("a machine serves a breakpoint's shell, and outlives neither its build nor a killed agent", async (context) => {
  needs(context, "bwrap", "ip", "git");
  const marker = uniqueSleep();
  const machine = postgresqlMachine(context).replace("exec postgres", `sleep ${marker} & exec postgres`);
  const { controller, agent, task: plain } = await startWithPackage(machine);
  const name = `${os.machine()}-linux_debian_12-postgresql_15`;
  const task = { ...plain, "auxiliary-machine": name };

  const greedy = await controller.resultOf(controller.add({ ...task, "auxiliary-machine-second": name }));
  expect(greedy).toMatchObject({ status: "abort", logs: { fetch: expect.stringContaining(`did not offer: ${name}`) } });
  expect(controller.requests[0].machines[1]).toMatchObject({ name, role: "auxiliary" });
  expect((await controller.resultOf(controller.add(task))).status).toBe("success");
  expect(processesWith(marker)).toEqual([]);

  controller.add({ ...task, interactive: "script.test" });
  await agent.logs("--enter");
  const [, breakpoint] = /--enter (\S+);/.exec(agent.log);
  const query = `${PSQL} -h $DATABASE_HOST -c 'select 6 * 7'`;
  expect((await brep(["sandbox", "--enter", breakpoint, "--", "sh", "-c", query])).stdout).toBe("42\n");
  const [, holder] = /--user=(\/proc\/\d+)/.exec(fs.readFileSync(breakpoint, "utf8"));
  expect(processesWith(marker)).not.toEqual([]);

  await agent.stop("SIGKILL");
  await expect.poll(() => processesWith(marker)).toEqual([]);
  await expect.poll(() => fs.existsSync(`${holder}/ns/net`)).toBe(false);
});

test("a machine runs in a downloaded root file system, as its bootstrap left it", async (context) => {
  needs(context, "bash", "perl");
  const archive = await tarOf([
    ...systemEntries(["sh", "cat", "sleep", "chown", "perl"]),
    { name: "etc/release", content: "tiny\n" },
  ]);
  const url = await listen((_request, response) => response.end(archive));
  const environment = `[auxiliary.environment]
url = "${url}/root.tar"
sha256 = "${sha256(archive)}"
bootstrap = "echo prepared >/etc/state"`;
  // The numbers are AF_INET and SOCK_STREAM, since this system has none of Perl's modules.
  const run = `exec perl -e 'socket(S, 2, 1, 0); bind(S, pack("Snx12", 2, 80)) or die $!; listen(S, 1); open(UP, ">/tmp/up");
    while (accept(C, S)) { print C qx(cat /etc/release); close C }'`;
  const ready = "cat /tmp/up; echo HOST=$BREP_ADDRESS; echo STATE=$(cat /etc/state)";
  const files = { "test.sh": `bash -c 'echo "got: $STATE $(cat </dev/tcp/$HOST/80)"'` };

  const { exitCode, stderr } = await buildLocally(
    context,
    auxiliary(run, ready, environment),
    ["build-auxiliary: **"],
    files,
  );

  expect(exitCode, stderr).toBe(0);
  expect(stderr).toContain("\ngot: prepared tiny\n");
});
