import fs from "node:fs";
import { stringify } from "smol-toml";
import { describe, expect, test } from "vitest";
import { Log } from "../../src/platform/log/log.js";
import { environmentSchema } from "../../src/sandbox/environments/definition.js";
import { Environments } from "../../src/sandbox/environments/environments.js";
import { serve } from "../platform/net/serve.js";
import { needs } from "../support/needs.js";
import { scratchDirectory } from "../support/scratch.js";
import { as, CALLERS } from "./callers.js";
import { rootFileSystem } from "./root-file-system.js";

const IN_ENVIRONMENT = ["--store", "store", "--environment", "environment.toml"];

async function served() {
  const { archive, sha256 } = await rootFileSystem();
  const { url, requests } = await serve((_, response) => response.end(archive));
  return { source: { url: `${url}/root.tar`, sha256 }, requests };
}

const CASES = [
  ...CALLERS.map((caller) => ({ ...caller, isolation: "namespaces" })),
  { ...CALLERS.at(-1), isolation: "vm" },
];

describe.for(CASES)("a root file system, used by $caller with $isolation", (caller) => {
  test("is bootstrapped once by its root, refreshed for each build, and read-only to builds", async (context) => {
    const { source, requests } = await served();
    const { home, sandbox, brep } = as(caller, context, { "keys/key": "private\n", "environment.toml": "" });
    fs.chmodSync(`${home}/keys/key`, 0o600);
    const bootstrap = `{ id -u; cat /run/brep/files/key; stat -c %u:%g /var/mail; } >>/etc/log
      chown 5:6 /etc/release 2>/dev/null || :; stat -c %u:%g /etc/release >>/etc/log`;
    const definition = { ...source, bootstrap, refresh: "echo refresh >>/etc/log", files: `${home}/keys` };
    fs.writeFileSync(`${home}/environment.toml`, stringify(definition));

    const script =
      "id -un; cat /etc/release; test -e /run/brep/files || echo no key; echo x >>/etc/log || echo x >/work/x";
    const first = await sandbox(IN_ENVIRONMENT, script);
    expect(first, first.stderr).toMatchObject({ exitCode: 0, stdout: "build\ntiny\nno key" });
    expect(first.stderr).toMatch(/log: (Read-only file system|Permission denied)/);
    const log = (await sandbox(IN_ENVIRONMENT, "cat /etc/log")).stdout.split("\n");
    const hasManyIds = caller.hasManyIds ?? log.includes("5:6");
    const owners = hasManyIds ? ["8:12", "5:6"] : ["0:0", "0:0"];
    expect(log).toEqual(["refresh", "0", "private", ...owners, "refresh", "refresh"]);
    expect(requests).toHaveLength(1);

    const digest = fs.readdirSync(`${home}/store/v1`).find((name) => fs.existsSync(`${home}/store/v1/${name}/root`));
    const rootOnHost = fs.statSync(`${home}/store/v1/${digest}/root/etc/log`).uid;
    expect([0, fs.statSync(home).uid].includes(rootOnHost)).toBe(!hasManyIds);
    expect((await brep(["sandbox", "--store", "store", "--list"])).stdout).toMatch(/^\w{12} {2}uses 2 {2}in use 0 /);
    await brep(["sandbox", "--store", "store", "--collect", "0"]);
    expect(fs.readdirSync(`${home}/store/v1`, { recursive: true })).toEqual(["scratch"]);
  });

  test("works under a strict umask and from a file with CRLF, and is closed to the host's other users", async (context) => {
    const definition = `${stringify((await served()).source)}\nbootstrap = """\necho made >/made\n"""\n`;
    const { home, sandbox } = as(caller, context, { "environment.toml": definition.replaceAll("\n", "\r\n") });
    const run = (umask, store) => {
      const before = process.umask(umask);
      const build = sandbox(["--store", store, "--environment", "environment.toml"], "cat /made; stat -c %a /var/*");
      process.umask(before);
      return build;
    };
    for (const umask of [0o077, 0o022]) {
      const { stdout, stderr } = await run(umask, `store${umask}`);
      expect(stdout, stderr).toBe("made\n775");
      const [digest] = fs.readdirSync(`${home}/store${umask}/v1`).filter((name) => name.length === 64);
      expect(fs.statSync(`${home}/store${umask}/v1/${digest}`).mode & 0o777).toBe(0o700);
    }
  });

  test("serves a build's requests as its root, in a copy that goes with the build", async (context) => {
    const { source } = await served();
    const sources = await serve((_, response) => response.end("source\n"));
    const commands = {
      install: 'echo "$(id -u) $*" >>/etc/installed; echo installing',
      download: 'echo "by $(id -un)" >"$1.pkg"',
      user: 'echo "user $*" >>/etc/installed',
      group: "echo no room >&2; exit 4",
    };
    const allow = { install: ["lib*-dev"], users: ["www"], groups: ["www"], fetch: [`${sources.host}/ours`] };
    const { home, sandbox } = as(caller, context, { "environment.toml": stringify({ ...source, allow, commands }) });
    const { stdout, stderr } = await sandbox(
      IN_ENVIRONMENT,
      `brep-request install libz-dev=1.2 liba-dev & brep-request install libz-dev=1.2 liba-dev; wait
       brep-request add-user www www; cat /etc/installed
       cat "$(brep-request fetch ${sources.url}/ours/a.tar)" "$(brep-request download liba-dev)"
       brep-request install sudo || brep-request fetch ${sources.url}/theirs || brep-request add-group www || echo refused`,
    );
    const installed = "0 libz-dev=1.2 liba-dev";
    expect(stdout.split("\n"), stderr).toEqual([installed, installed, "user www www", "source", "by build", "refused"]);
    for (const line of [
      "installing",
      "package sudo is not on the allow-list",
      "/theirs is not on the allow-list",
      "no room",
    ]) {
      expect(stderr).toContain(line);
    }
    expect(sources.requests.map(({ url }) => url)).toEqual(["/ours/a.tar"]);
    expect((await sandbox(IN_ENVIRONMENT, "test -e /etc/installed")).exitCode).toBe(1);
    expect(fs.readdirSync(`${home}/store/v1/scratch`)).toEqual([]);
  });
});

describe("across processes", () => {
  test("builds that start together share one download and one bootstrap", async (context) => {
    const { source, requests } = await served();
    const definition = { ...source, bootstrap: "sleep 1; echo once >>/etc/log" };
    const { sandbox } = as(CALLERS[0], context, { "environment.toml": stringify(definition) });
    const builds = await Promise.all([1, 2, 3].map(() => sandbox(IN_ENVIRONMENT, "cat /etc/log")));
    expect(builds.map(({ stdout }) => stdout)).toEqual(["once", "once", "once"]);
    expect(requests).toHaveLength(1);
  });

  test("brep sandbox leaves the environments that an agent keeps in the store", async (context) => {
    const kept = Array.from({ length: 9 }, (_, index) => [`store/v1/${String(index).repeat(64)}/uses`, "."]);
    const definition = stringify((await served()).source);
    const { brep, sandbox } = as(CALLERS[0], context, { ...Object.fromEntries(kept), "environment.toml": definition });
    expect(await sandbox(IN_ENVIRONMENT, "true")).toMatchObject({ exitCode: 0 });
    expect((await brep(["sandbox", "--store", "store", "--list"])).stdout.split("\n")).toHaveLength(10);
  });

  test("one in use is not collected, until its user has crashed", async (context) => {
    const { home, sandbox } = as(CALLERS[0], context, { "environment.toml": stringify((await served()).source) });
    const build = sandbox(IN_ENVIRONMENT, "echo up; sleep 600");
    await new Promise((resolve) => build.stdout.once("data", resolve));
    const environments = new Environments({ directory: `${home}/store`, log: new Log(() => undefined) });
    expect(await environments.collect(0)).toEqual([]);
    expect(environments.list()).toMatchObject([{ uses: 1, users: 1 }]);
    build.kill("SIGKILL");
    await build;
    expect(await environments.collect(0)).toHaveLength(1);
  });
});

describe("in one process", () => {
  function open(context, keep = undefined) {
    needs(context, "bwrap");
    const directory = scratchDirectory();
    return { directory, environments: new Environments({ directory, keep, log: new Log(() => undefined) }) };
  }

  async function outputOf(environments, definition, script, options = {}) {
    await using lease = await environments.acquire(definition);
    let output = "";
    await lease.run(["sh", "-c", script], { ...options, mergeOutput: true, onOutput: (chunk) => (output += chunk) });
    return output;
  }

  test("the least recently used goes first", async (context) => {
    const { environments } = open(context, 2);
    const { source } = await served();
    const digests = {};
    for (const name of ["a", "b", "a", "c"]) {
      await using lease = await environments.acquire({ ...source, bootstrap: `: ${name}` });
      digests[name] = lease.digest;
      // File times are only as fine as the kernel's tick.
      await lease.run(["sleep", "0.02"]);
    }
    expect(environments.list()).toMatchObject([
      { digest: digests.c, uses: 1 },
      { digest: digests.a, uses: 2 },
    ]);
  });

  test.for([
    { change: { sha256: "0".repeat(64) }, error: /checksum mismatch for http.*root\.tar: expected 0+, got/ },
    { change: { bootstrap: "echo no mirror; false; true" }, error: "bootstrap script exited with code 1\nno mirror" },
    { change: { bootstrap: "sleep 600", timeout: 3 }, error: /did not finish in 3 seconds/ },
  ])("a failure leaves nothing: $error", async ({ change, error }, context) => {
    const { directory, environments } = open(context);
    await expect(environments.acquire({ ...(await served()).source, ...change })).rejects.toThrow(error);
    expect(fs.readdirSync(`${directory}/v1`, { recursive: true })).toEqual(["scratch"]);
  });

  test.for([
    [{ url: "/nowhere/root.tar" }, "/nowhere/root.tar, is not a file"],
    [{ files: "/nowhere/files" }, "/nowhere/files, is not a directory"],
  ])("%j is explained", async ([change, error], context) => {
    await expect(open(context).environments.acquire({ ...(await served()).source, ...change })).rejects.toThrow(error);
  });

  test("when the build that was making it is stopped, one that waited takes over", async (context) => {
    const { environments } = open(context);
    const definition = { ...(await served()).source, bootstrap: "echo started; sleep 0.5; echo made >/etc/log" };
    const stop = new AbortController();
    let second;
    const onOutput = () => {
      second ??= outputOf(environments, definition, "cat /etc/log");
      stop.abort();
    };
    await expect(environments.acquire(definition, { signal: stop.signal, onOutput })).rejects.toThrow(/aborted/);
    expect(await second).toBe("made\n");
  });

  test("with persist, a request's change lasts; the container's root has few capabilities", async (context) => {
    const { environments } = open(context);
    const { archive, sha256 } = await rootFileSystem();
    const url = `${scratchDirectory({ archive })}/archive`;
    const definition = {
      url,
      sha256,
      persist: true,
      allow: { install: ["*"] },
      commands: { install: "cat /proc/self/status >/etc/log" },
    };
    await outputOf(environments, definition, "brep-request install a");
    expect(await outputOf(environments, definition, "cat /etc/log")).toContain("CapEff:\t00000000800400fb");
  });

  test.for([false, true])(
    "the host's tools with more, and fetching (unsandboxed: %s)",
    async (unsandboxed, context) => {
      const { environments } = open(context);
      const { url, host } = await serve((_, response) => response.end("source"));
      const tool = `${scratchDirectory({ "tool/bin/greet": "#!/bin/sh\necho $WORD\n" })}/tool`;
      const definition = { tools: [tool], env: { WORD: "hello" }, allow: { fetch: [host] } };
      const script = `greet; echo ../junk >&9; cat $(brep-request fetch ${url}/a); brep-request fetch ${url}/a 00`;
      expect(await outputOf(environments, definition, script, { unsandboxed })).toMatch(
        /^hello\nsourcebrep-request: checksum mismatch/,
      );
    },
  );
});

test.for([
  [{ url: "https://example.org/a.tar" }, "sha256"],
  [{ url: "http://", sha256: "0".repeat(64) }, "url"],
  [{ url: "file://host/a.tar", sha256: "0".repeat(64) }, "url"],
  [{ bootstrap: "true" }, "bootstrap"],
  [{ allow: { install: ["*"] } }, "allow"],
  [{ allow: { fetch: ["a b"] } }, "allow.fetch.0"],
  [{ tools: ["relative"] }, "tools.0"],
  [{ isolation: "kvm" }, "isolation"],
  [{ vm: { cpus: 2 } }, "vm"],
  [{ isolation: "vm", vm: { memory: 2048 } }, "vm.memory"],
  [{ isolation: "vm", vm: { memory: "lots" } }, "vm.memory"],
  [{ isolation: "vm", vm: { modules: ["../x"] } }, "vm.modules.0"],
])("%j is no definition", ([definition, key]) => {
  expect(environmentSchema.safeParse(definition).error.issues.map(({ path }) => path.join("."))).toEqual([key]);
});
