import fs from "node:fs";
import { expect, test } from "vitest";
import { whyNoGuest } from "../../src/sandbox/vm/probe.js";
import { brep } from "../support/brep.js";
import { needs } from "../support/needs.js";
import { POSTGRESQL, postgresqlMachine, runThroughCi, startWithPackage } from "./auxiliary.js";
import { agentHome } from "./local.js";
import { barePackage, manifest, under } from "./packages.js";

// Guests are emulated where there is no KVM, so each test makes the most of the few that it starts.

const timeout = 420_000;
const PSQL = `${POSTGRESQL}/bin/psql -U test -d postgres -At`;
const HOST_BOOT = fs.readFileSync("/proc/sys/kernel/random/boot_id", "utf8").trim();
const SAY_BOOT = 'echo "boot $(cat /proc/sys/kernel/random/boot_id)"';
const bootsIn = (log) => [...log.matchAll(/^boot (\S+)$/gm)].map(([, id]) => id);

function needsGuest(context, ...programs) {
  needs(context, "bwrap", ...programs);
  const reason = whyNoGuest();
  context.skip(reason !== undefined, reason);
}

function buildLocally(files, ...flags) {
  const home = agentHome({ "agent.toml": "", ...files });
  const options = ["--state-dir", "../state", "--config", "../agent.toml", "--recipe", "../script.toml", "-v"];
  return { home, run: brep(["build", ...options, ...flags], { cwd: home.at("project") }) };
}

test("a CI request is compiled in one guest, and tested there against PostgreSQL", { timeout }, async (context) => {
  needsGuest(context, "ip", "git", "make", "g++", "ccache");
  const toml = `[[machine]]\nrecipe = "make"\nenvironment = { isolation = "vm", vm.cpus = 1 }\n${postgresqlMachine(context)}`;
  const sayBoot = `@${SAY_BOOT.replace("$", () => "$$")}`;
  const files = {
    ...barePackage("app", "1.0.0", "build-auxiliary: *-postgresql_*"),
    "app.cxx": 'extern "C" int puts (const char*);\nint main () { puts ("select \'answer \' || 6 * 7"); }\n',
    Makefile: `app: app.cxx
\t${sayBoot}
\t$(CXX) -c app.cxx && $(CXX) -o app app.o
check:
\t${sayBoot}
\t@echo "$$BREP_JOBS jobs on $$(nproc) processors with $$(uname -r)"
\t./app | ${PSQL} -h $$DATABASE_HOST
install:
\t${sayBoot}
\tinstall -D app $(PREFIX)/bin/app
`,
  };

  const { status, log, provenance } = await runThroughCi(toml, files, timeout - 20_000);

  expect(status, log).toBe("success");
  expect(log).toContain("\nanswer 42\n");
  const [first] = bootsIn(log);
  expect(bootsIn(log)).toEqual([first, first, first]);
  expect(first).not.toBe(HOST_BOOT);
  const recorded = await provenance();
  expect(recorded).toMatchObject({
    isolation: "vm",
    guest: { root: false },
    auxiliaries: [{ isolation: "namespaces" }],
    caches: { compiler: { hits: 0, misses: 1 } },
  });
  expect(log).toContain(`\n1 jobs on 1 processors with ${recorded.guest.kernel.name}\n`);
});

test("an auxiliary machine runs as a guest", { timeout }, async (context) => {
  needsGuest(context, "ip", "perl");
  const run = `exec perl -MIO::Socket::INET -e '$s = IO::Socket::INET->new(LocalPort => 7000, Listen => 1);
    open READY, ">/tmp/ready"; print { $s->accept } "boot ", \`cat /proc/sys/kernel/random/boot_id\` while 1'`;
  const { home, run: build } = buildLocally({
    "agent.toml": `[[auxiliary]]\nname = "linux-teller"\nports = [7000]\nenvironment = { isolation = "vm", vm.cpus = 1 }
      run = '''\n${run}\n'''\nready = 'test -e /tmp/ready; echo HOST=$BREP_ADDRESS'`,
    "project/manifest": manifest("app", "1.0.0", "build-auxiliary: *-teller"),
    "project/install.sh": `bash -c 'head -1 </dev/tcp/$HOST/7000'; touch "$BREP_OUTPUT/file"`,
  });

  const { exitCode, stdout, stderr } = await build;

  expect(exitCode, stderr).toBe(0);
  expect(bootsIn(stderr)).toEqual([expect.not.stringContaining(HOST_BOOT)]);
  const provenance = await home.verify(home.at("project", /\S+\.tar\.gz/.exec(stdout)[0]));
  expect(provenance.buildDefinition.internalParameters).toMatchObject({
    isolation: "namespaces",
    auxiliaries: [{ isolation: "vm", guest: { kernel: { digest: { sha256: expect.any(String) } } } }],
  });
});

test("each local package gets a fresh guest, whose files are not trusted", { timeout }, async (context) => {
  needsGuest(context);
  const packageOf = (name, script) =>
    under(`project/${name}`, { manifest: manifest(name), "install.sh": `${SAY_BOOT}\n${script}` });
  const { home, run } = buildLocally(
    {
      "agent.toml": "limits.memory-mib = 64",
      ...packageOf("greedy", "head -c 200M /dev/zero | tail -c 200M"),
      ...packageOf("linking", 'rmdir "$BREP_OUTPUT"; ln -s /etc "$BREP_OUTPUT"'),
      ...packageOf("plain", 'echo "$BREP_JOBS jobs on $(nproc)"; touch "$BREP_OUTPUT/file"'),
    },
    ...["--isolation", "vm", "--jobs", "1"],
  );

  const { stdout, stderr } = await run;

  expect(stdout, stderr).toMatch(/^greedy\S+ +abort .*\nlinking\S+ +error .*\nplain\S+ +success /);
  expect(stderr).toContain("error: script.install used more than 67108864 bytes of memory");
  expect(stderr).toContain("the output directory was replaced by a link");
  expect(stderr).toContain("\n1 jobs on 1\n");
  expect(new Set([HOST_BOOT, ...bootsIn(stderr)]).size).toBe(4);
  const archive = home.at("project", /\S+\.tar\.gz/.exec(stdout)[0]);
  const verified = await brep(["verify", archive, "--key", home.at("keys")]);
  expect(verified.stdout).toMatch(/^isolation: +virtual machine, no network\nkernel: +\d\S+ sha256:\w{64}$/m);
});

test("a breakpoint's shell runs in a guest, and a panic ends the build with its cause", {
  timeout,
}, async (context) => {
  needsGuest(context, "git");
  const environment = 'environment = { isolation = "vm", vm.root = true, vm.cpus = 1 }';
  const { controller, agent, task } = await startWithPackage(environment, {
    "update.sh": "echo before >note",
    "test.sh": "cat note",
    "install.sh": "echo c >/proc/sysrq-trigger",
  });
  const session = controller.add({ ...task, interactive: "script.test" });

  await expect.poll(() => agent.log, { timeout: timeout / 2 }).toContain("--enter");
  const [, breakpoint] = /--enter (\S+);/.exec(agent.log);
  const script = `${SAY_BOOT}; echo entered >>"$BREP_BUILD/note"`;
  const entered = await brep(["sandbox", "--enter", breakpoint, "--", "sh", "-c", script], { stdin: "ignore" });
  await brep(["sandbox", "--release", breakpoint]);
  const result = await controller.resultOf(session);

  expect(bootsIn(entered.stdout), entered.stderr).toEqual([expect.not.stringContaining(HOST_BOOT)]);
  expect(controller.requests[0].machines[0].summary).toContain("in a guest with Linux ");
  expect(result.statuses).toMatchObject({ test: "success", install: "abort" });
  expect(result.logs.test).toContain("\nbefore\nentered\n");
  expect(result.logs.install).toContain("error: script.install ended because its guest had a kernel panic: sysrq");
});

test("settings that cannot work with a guest are refused before one starts", async (context) => {
  needs(context, "bwrap");
  const project = { "project/manifest": manifest("app") };
  const portless = `[[auxiliary]]\nname = "db"\nrun = "true"\nready = "true"\nenvironment.isolation = "vm"`;

  const unsandboxed = await buildLocally(project, "--isolation", "vm", "--unsandboxed").run;
  const unreachable = await buildLocally({ ...project, "agent.toml": portless }).run;

  expect(unsandboxed.stderr).toContain("builds cannot run both unsandboxed and in a guest");
  expect(unreachable.stderr).toMatch(/ports: a guest needs its TCP ports listed/);
});

test("a guest's auxiliary machine on the host's kernel is warned of, unless that was chosen", async (context) => {
  needsGuest(context, "ip");
  // The machines end at once, so no guest has to start.
  const machine = (name, more) => `[[auxiliary]]\nname = "linux-${name}"\nrun = "exit 1"\nready = "false"\n${more}\n`;
  const files = {
    "agent.toml": machine("default", "") + machine("chosen", 'environment.isolation = "namespaces"'),
    "project/manifest": manifest("app", "1.0.0", "build-auxiliary-a: *-default", "build-auxiliary-b: *-chosen"),
  };
  const warningsWith = async (...flags) =>
    (await buildLocally(files, ...flags).run).stderr.match(/\S+(?= on the host's kernel)/g);

  expect(await warningsWith("--isolation", "vm")).toEqual(["linux-default"]);
  expect(await warningsWith()).toBe(null);
});
