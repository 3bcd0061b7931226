import fs from "node:fs";
import path from "node:path";
import { execa } from "execa";
import { expect, onTestFinished, test } from "vitest";
import { findProgram } from "../../src/platform/process/find-program.js";
import { packageOf, sha256 } from "../repository/support.js";
import { PROJECT } from "../support/brep.js";
import { postgresUrl } from "../support/databases.js";
import { needs } from "../support/needs.js";
import { scratchDirectory } from "../support/scratch.js";

/** The stand-in base is a few files, and borrows these directories from this machine. So no registry is asked. */
const BORROWED = ["/usr/bin", "/usr/sbin", "/usr/lib", "/usr/lib64", "/usr/share", "/var/lib/dpkg"];
const BASE_FILES = {
  "etc/passwd": "root:x:0:0::/root:/bin/sh\n",
  "etc/group": "root:x:0:\n",
  "tmp/.keep": "",
  // It only checks that this machine has the packages.
  "usr/local/bin/apt-get": `#!/bin/sh
for word; do case $word in -* | update | install) ;; *) dpkg-query --show "$word" || exit ;; esac; done`,
};

const childrenOf = (pid) =>
  fs
    .readdirSync(`/proc/${pid}/task`)
    .flatMap((task) => fs.readFileSync(`/proc/${pid}/task/${task}/children`, "utf8").split(" ").filter(Boolean));
const descendantsOf = (pid) => childrenOf(pid).flatMap((child) => [child, ...descendantsOf(child)]);

/** Builds the image from the packages in npm's cache. Resolves to its settings and a function that runs it. */
async function buildImage() {
  const [store, base] = [scratchDirectory(), scratchDirectory(BASE_FILES)];
  const storage = ["--root", `${store}/root`, "--runroot", `${store}/run`, "--storage-driver", "vfs"];
  const buildah = (args, options = {}) => execa("buildah", [...storage, ...args], options);
  for (const name of ["bin", "sbin", "lib", "lib64"]) fs.symlinkSync(`usr/${name}`, path.join(base, name));
  const tools = [process.execPath, fs.realpathSync(findProgram("npm"))];
  fs.symlinkSync(tools[0], `${base}/usr/local/bin/node`);
  fs.symlinkSync(tools[1], `${base}/usr/local/bin/npm`);
  const borrowed = [...BORROWED.filter(fs.existsSync), tools[0], path.resolve(tools[1], "../..")];
  const mounts = borrowed.flatMap((each) => ["--volume", `${each}:${each}:ro`]);

  await buildah(["from", "--name", "base", "scratch"]);
  await buildah(["add", "base", base, "/"]);
  const variables = ["PATH=/usr/local/bin:/usr/sbin:/usr/bin", "npm_config_offline=true", "npm_config_cache=/cache"];
  await buildah(["config", ...variables.flatMap((each) => ["--env", each]), "base"]);
  await buildah(["commit", "base", "localhost/base"]);
  const cache = (await execa("npm", ["config", "get", "cache"])).stdout;
  await buildah([
    ...["build", "--pull-never", "--network", "none", "--format", "docker", "--build-arg", "BASE=localhost/base"],
    ...[...mounts, "--volume", `${cache}:/cache`, "--tag", "localhost/brep", PROJECT],
  ]);
  await buildah(["from", "--pull-never", "--name", "brep", "localhost/brep"]);
  const settings = JSON.parse((await buildah(["inspect", "brep"])).stdout).Docker.config;
  // Buildah would cover the directory that the test mounts with a volume of its own.
  await buildah(["config", "--volume", "/data-", "brep"]);
  return {
    settings,
    run: (flags, command) => buildah(["run", ...mounts, ...flags, "brep", "--", ...command], { reject: false }),
  };
}

test("the image serves from its one volume as an ordinary user, and stops cleanly", {
  timeout: 600_000,
}, async (context) => {
  needs(context, "buildah", "runc", "tini", "nsenter", "curl");
  context.skip(process.getuid() !== 0, "needs root");
  const database = new URL(await postgresUrl(context));
  const { settings, run } = await buildImage();
  expect([settings.User, Object.keys(settings.Volumes)]).toEqual(["10001:10001", ["/data"]]);
  const volume = scratchDirectory();
  fs.chownSync(volume, 10001, 10001);
  const sockets = database.searchParams.get("host");
  fs.chmodSync(sockets, 0o711);
  const flags = [
    ...["--volume", `${volume}:/data`, "--volume", `${sockets}:${sockets}`],
    ...["--env", `BREP_DATABASE_URL=${database}`, "--cap-drop", "ALL"],
  ];
  const serve = () => run([...flags, "--network", "none"], [...settings.Entrypoint, ...settings.Cmd]);

  /** The container has a network of its own, which the health check and the client enter. */
  async function start() {
    const container = serve();
    onTestFinished(async () => void (container.kill() && (await container)));
    let log = "";
    container.stderr.on("data", (text) => (log += text));
    await expect.poll(() => log, { timeout: 100_000 }).toContain("listening on");
    const init = descendantsOf(container.pid).find((pid) => fs.readFileSync(`/proc/${pid}/comm`, "utf8") === "tini\n");
    const network = `/proc/${init}/ns/net`;
    const health = await run([...flags, "--network", network], settings.Healthcheck.Test.slice(1));
    expect([health.exitCode, health.stdout]).toEqual([0, '{"status":"ok"}']);
    return {
      curl: (target, ...args) =>
        execa("nsenter", [`--net=${network}`, "curl", "-sSf", "--noproxy", "*", ...args, `127.0.0.1:8080${target}`]),
      stop: async () => process.kill(Number(init), "SIGTERM") && (await container),
    };
  }

  const { file: name, bytes: content } = await packageOf("libone/1.0.0");
  const files = scratchDirectory({ [name]: content });
  const first = await start();
  await first.curl("/?submit", "-F", `archive=@${files}/${name}`, "-F", `sha256sum=${sha256(content)}`);
  expect(await first.stop()).toMatchObject({ exitCode: 0, stderr: expect.stringContaining("stopping on SIGTERM") });
  expect(fs.readdirSync(`${volume}/var/state`)).not.toContain("brep.sqlite");

  fs.appendFileSync(`${volume}/brep.conf`, "root /pkg/\n");
  const second = await start();
  const [, location] = /^location: (.*)/m.exec((await second.curl("/pkg/1/packages.manifest")).stdout);
  await second.curl(`/pkg/1/${location}`, "-o", `${files}/fetched`);
  expect(sha256(fs.readFileSync(`${files}/fetched`))).toBe(sha256(content));
  expect((await second.curl("/pkg/libone")).stdout).toContain("1.0.0");
  await second.stop();

  expect((await run([...flags, "--network", "none"], settings.Healthcheck.Test.slice(1))).exitCode).toBe(1);
  fs.rmSync(`${volume}/brep.conf`);
  expect((await serve()).stderr).toContain("unable to read the configuration");
});
