import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { execa } from "execa";
import { expect, onTestFinished, test } from "vitest";
import { packageOf, submit } from "../repository/support.js";
import { brep, PROJECT } from "../support/brep.js";
import { needs } from "../support/needs.js";
import { scratchDirectory } from "../support/scratch.js";
import { createSite, formOf } from "../support/site.js";

const AWKWARD = `my 100%n $HOME "site" \\x`;

/** The values of each line that has this setting. */
const valuesIn = (file, setting) =>
  [...fs.readFileSync(file, "utf8").matchAll(new RegExp(`^${setting}=(.*)$`, "gm"))].map(([, value]) => value);

/** Splits a value by the rules of systemd.syntax(7). */
const wordsOf = (value) =>
  [...value.matchAll(/"((?:\\.|[^"\\])*)"|\S+/g)].map(([plain, quoted]) =>
    (quoted ?? plain).replace(/\\(.)|%(.)/g, (_, escaped, specifier) => escaped ?? (specifier === "%" ? "%" : "?")),
  );

const commandsOf = (unit) =>
  valuesIn(unit, "ExecStart").map((line) => wordsOf(line).map((word) => word.replace(/\$(\$|\w+)/g, "$1")));

/** Starts a unit's command with nothing writable but the site's paths, each of them a mount as under systemd. */
function startConfined(unit, command) {
  const binds = wordsOf(valuesIn(unit, "ReadWritePaths")[0]).flatMap((each) => ["--bind", each, each]);
  const isolation = ["--ro-bind", "/", "/", "--dev", "/dev", "--die-with-parent", ...binds];
  const child = execa("bwrap", [...isolation, ...command], { all: true, reject: false });
  onTestFinished(async () => void (child.kill("SIGKILL") && (await child)));
  return child;
}

async function unitsFor(options, ...flags) {
  const site = createSite(options);
  const result = await site.brep("systemd", "--output", site.path("units"), "--backup-dir", site.path("b"), ...flags);
  return { ...result, site, unit: (name) => site.path("units", name) };
}

test("systemd accepts the units of a site with awkward paths, and their commands do their work", async (context) => {
  needs(context, "systemd-analyze", "bwrap", "make", "g++");
  const top = scratchDirectory();
  const [settings, data, backups, units] = ["etc", "data", "backups", "units"].map((name) =>
    path.join(top, name === "units" ? name : `${name} ${AWKWARD}`),
  );
  const [config, agentConfig] = ["brep.conf", "agent.toml"].map((name) => path.join(settings, name));
  const user = os.userInfo().username;
  fs.chmodSync(top, 0o755);
  await brep(["init", settings, "--data-dir", data]);
  fs.appendFileSync(config, "listen 127.0.0.1:0\n");
  fs.writeFileSync(agentConfig, `state-dir = '${top}/agent'\n[[machine]]\nrecipe = "make"\n`);

  const { stdout } = await brep([
    ...["systemd", "--config", config, "--agent-config", agentConfig, "--output", units],
    ...["--user", user, "--agent-user", user, "--backup-dir", backups, "--keep-backups", "1"],
  ]);

  const chores = ["backup", "clean", "monitor"].map((name) => `brep-${name}`);
  const names = [
    "brep-agent.service",
    ...chores.flatMap((name) => [`${name}.service`, `${name}.timer`]),
    "brep.service",
  ];
  expect(fs.readdirSync(units).sort()).toEqual(names);
  expect(await execa("systemd-analyze", ["verify", ...names], { cwd: units, all: true })).toMatchObject({ all: "" });
  const steps = stdout.split("\n").filter((line) => line.startsWith("  install "));
  await execa("sh", ["-ec", steps.join("\n")]);

  const unit = (name) => path.join(units, `${name}.service`);
  const server = startConfined(unit("brep"), commandsOf(unit("brep"))[0]);
  let log = "";
  server.stderr.on("data", (text) => (log += text));
  await expect.poll(() => log).toContain("listening on");
  const url = /listening on (\S+)/.exec(log)[1];
  const post = (target, fields) => fetch(url + target, { method: "POST", body: formOf(fields) });
  expect((await submit({ post }, await packageOf("libone/1.0.0"))).status).toBe(200);

  const said = [];
  for (const name of ["brep-backup", ...chores]) {
    for (const command of commandsOf(unit(name))) {
      const { exitCode, all } = await startConfined(unit(name), command);
      said.push([exitCode, all.replace(/ \/.*/g, "")]);
    }
  }
  const expected = ["wrote", "wrote\nremoved", "", "nothing is that old", ""];
  expect(said).toEqual(expected.map((text) => [0, text]));
  expect(fs.readdirSync(backups)).toHaveLength(1);
  const [program, ...args] = commandsOf(unit("brep-agent"))[0];
  expect((await execa(program, [...args, "--check"])).exitCode).toBe(0);
});

test("the server's unit has every restriction of the shipped one, and the agent's none that stops a build", async () => {
  const { unit } = await unitsFor({ "build-config": "buildtab" });

  const restrictions = (file) =>
    fs.readFileSync(file, "utf8").match(/^(Protect(?!Home)|Restrict|Private(?!Tmp)|NoNew|Capab|SystemCall|Device).*/gm);
  expect(restrictions(unit("brep.service")).sort()).toEqual(restrictions(`${PROJECT}/etc/brep.service`).sort());
  expect(restrictions(unit("brep-agent.service"))).toEqual(["ProtectSystem=strict"]);
  expect(valuesIn(unit("brep-agent.service"), "Delegate")).toEqual(["yes"]);
  expect(commandsOf(unit("brep-agent.service"))[0].slice(-2)).toEqual(["--controller", "http://127.0.0.1:8080/"]);
});

test("the units follow the configuration", async () => {
  const { unit, site, stdout } = await unitsFor(
    {
      "state-dir": "/home/pkg/state",
      "submit-data": "/srv/in/submit/data",
      "submit-temp": "/srv/in/temp",
      "bindist-root": "/srv/binaries",
      listen: "[::]:443",
      "shutdown-timeout": 100,
    },
    ...["--name", "stage"],
  );

  const settings = ["User", "ProtectHome", "AmbientCapabilities", "TimeoutStopSec", "ReadWritePaths"];
  expect(settings.map((setting) => valuesIn(unit("stage.service"), setting)[0])).toEqual([
    ...["stage", "read-only", "CAP_NET_BIND_SERVICE", "115"],
    "/home/pkg/state /srv/binaries /srv/in",
  ]);
  expect(site.list("units").join()).not.toMatch(/agent|monitor/);
  expect(stdout).toContain("systemctl enable --now stage.service stage-backup.timer stage-clean.timer");
});

test("what the server only reads stays with its owner, and is not hidden", async () => {
  const loadtab = "https://pkg.example.org/1/stable stable cache:/home/pkg/1/stable\n";
  const site = createSite({ loadtab: "loadtab", "reviews-dir": "owners" }, { loadtab, "owners/README": "" });
  const { stdout } = await site.brep("systemd", "--output", site.path("units"), "--backup-dir", site.path("b"));

  const unit = site.path("units/brep.service");
  expect(valuesIn(unit, "ProtectHome")).toEqual(["read-only"]);
  expect(stdout + valuesIn(unit, "ReadWritePaths")).not.toContain("owners");
});

test("it replaces its own units, and another's only by force", async () => {
  const { site, unit } = await unitsFor({});
  const again = (...flags) =>
    site.brep("systemd", "--output", site.path("units"), "--backup-dir", site.path("b"), ...flags);
  expect((await again()).exitCode).toBe(0);
  fs.writeFileSync(unit("brep-clean.timer"), "[Timer]\n");

  expect((await again("--user", "other")).stderr).toContain("brep-clean.timer is not from this command");
  expect(valuesIn(unit("brep.service"), "User")).toEqual(["brep"]);
  expect((await again("--force")).exitCode).toBe(0);
  expect(valuesIn(unit("brep-clean.timer"), "OnCalendar")).toEqual(["04:00"]);
});

test.for([
  [{ "state-dir": undefined }, [], "set state-dir in"],
  [{}, ["--backup-dir", "/srv/a\nUser=root"], "it has a control character"],
  [{}, ["--backup-dir", PROJECT], "a directory of its own"],
  [{}, ["--user", "a b"], "letters, digits"],
])("with %j and %j, it writes nothing", async ([options, flags, message]) => {
  const { exitCode, stderr, site } = await unitsFor(options, ...flags);

  expect([exitCode, stderr, site.list()]).toEqual([1, expect.stringContaining(message), ["brep.conf"]]);
});
