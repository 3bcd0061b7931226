import fs from "node:fs";
import { describe, expect, test } from "vitest";
import { serve } from "../platform/net/serve.js";
import { needs } from "../support/needs.js";
import { as, CALLERS, processesMounting } from "./callers.js";

// An emulated guest takes seconds to start, so one caller has to do here. run.test.ts starts guests as this process's user.
const CASES = [
  ...CALLERS.slice(0, 2).map((caller) => ({ ...caller, isolation: "namespaces" })),
  { ...CALLERS.slice(0, 2).at(-1), isolation: "vm" },
];

describe.for(CASES)("brep sandbox with $isolation, run by $caller", (caller) => {
  const isGuest = caller.isolation === "vm";

  test("runs an ordinary user with no privilege, a clean environment and its own processes", async (context) => {
    const { sandbox } = as(caller, context);
    const script = `id; grep -E 'CapEff|NoNewPrivs' /proc/self/status; uname -n; set -- /proc/[0-9]*; echo $# processes
      unshare --user true 2>/dev/null || echo no namespaces
      cat /proc/[0-9]*/environ /proc/[0-9]*/cmdline | grep -c 'hunter[2]'; env | grep -v -E '^(_|SHLVL)=' | sort`;
    const { stdout } = await sandbox(["--env", "GIVEN=a=b", "--env", "PASSED"], script, {
      env: { API_KEY: "hunter2", PASSED: "on" },
    });
    expect(stdout.split("\n")).toEqual([
      "uid=1000(build) gid=1000(build) groups=1000(build)",
      ...["CapEff:\t0000000000000000", "NoNewPrivs:\t1", "sandbox", "2 processes", "no namespaces", "0"],
      ...["GIVEN=a=b", "HOME=/work", "LANG=C.UTF-8", "LOGNAME=build", "PASSED=on"],
      ...["PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "PWD=/work", "USER=build"],
    ]);
  });

  test("shows no key, neither by its path nor through an inherited descriptor", async (context) => {
    const { home, sandbox } = as(caller, context, { ".ssh/key": "private" });
    const key = fs.openSync(`${home}/.ssh/key`, "r");
    const stdio = ["ignore", "pipe", "pipe", ...Array(37).fill("ignore"), key];
    const script = `for p in ${home} /home /root /var/log /var/lib/apt /etc/shadow /etc/ssh; do test -e $p && echo $p; done; cat /dev/fd/40; echo end`;
    const { stdout } = await sandbox([], script, { stdin: undefined, stdio });
    fs.closeSync(key);
    expect(stdout).toBe("end");
  });

  test("lets only the work directory and temporary ones be written, and keeps nothing of those", async (context) => {
    const { home, sandbox } = as(caller, context, { "shown/file": "text\n" });
    const script = `cat /in/file; for d in / /usr /etc /dev /in /work /tmp /dev/shm; do
      test -e $d/new && echo left; touch $d/new 2>/dev/null && echo $d; done`;
    for (const _run of [1, 2]) {
      expect((await sandbox(["--ro", "shown:/in"], script)).stdout).toBe("text\n/work\n/tmp\n/dev/shm");
    }
    expect(fs.readdirSync(`${home}/shown`)).toEqual(["file"]);
  });

  test("compiles C in a given work directory, as someone other than root", async (context) => {
    needs(context, "cc");
    const { home, sandbox } = as(caller, context);
    const { stdout, exitCode } = await sandbox(["--work", "."], "cc -x c - -o three && ./three", {
      input: "int main(void) { return 3; }",
    });
    expect({ stdout, exitCode }).toEqual({ stdout: "", exitCode: 3 });
    expect(fs.statSync(`${home}/three`).uid).not.toBe(0);
  });

  test("reaches a server on the host's loopback only when given the network", async (context) => {
    needs(context, "bash");
    const { sandbox } = as(caller, context);
    const { port, requests } = await serve((_, response) => response.end());
    const host = isGuest ? "10.0.2.2" : "127.0.0.1";
    const script = `bash -c 'exec 3<>/dev/tcp/${host}/${port} && printf "GET / HTTP/1.0\\r\\n\\r\\n" >&3 && head -c 12 <&3'`;
    expect((await sandbox([], script)).stderr).toMatch(isGuest ? /Network is unreachable/ : /Connection refused/);
    expect(requests).toEqual([]);
    expect((await sandbox(["--network"], script)).stdout).toBe("HTTP/1.1 200");
  });

  test("leaves no process behind, after its end or after brep is killed", async (context) => {
    // The home directory is closed to others, so root's sandbox needs an outer container to mount from it.
    const { home, sandbox } = as(caller, context, { "shown/file": "" });
    const daemon = `setsid sh -c 'touch up; exec sleep 600' >/dev/null 2>&1 & until test -e up; do :; done`;
    expect((await sandbox(["--ro", "shown:/in"], daemon)).exitCode).toBe(0);
    expect(processesMounting(home)).toEqual([]);

    const child = sandbox(["--ro", "shown:/in"], `${daemon}; echo up; wait`);
    await new Promise((resolve) => child.stdout.once("data", resolve));
    expect(processesMounting(home)).not.toEqual([]);
    child.kill("SIGKILL");
    await expect.poll(() => processesMounting(home)).toEqual([]);
  });

  test("limits time and output", async (context) => {
    const { sandbox } = as(caller, context);
    expect(await sandbox(["--timeout", "1"], "sleep 600")).toMatchObject({
      exitCode: 124,
      stderr: expect.stringMatching(/^brep sandbox: the command did not finish in 1 seconds$/m),
    });
    const { stdout, stderr, failed } = await sandbox(["--max-output", "1K"], "tr '\\0' x </dev/zero");
    expect([stdout.length, stderr, failed]).toEqual([
      1024,
      "brep sandbox: the command printed more than 1024 bytes",
      true,
    ]);
  });

  test("limits disk space, also in a closed directory, and counts only the space that is taken", async (context) => {
    const { home, sandbox } = as(caller, context);
    const run = (script) => sandbox(["--work", home, "--disk", "3M"], script);
    const within = "head -c 2M /dev/urandom >a; ln a b; ln -s /usr c; truncate -s 1G sparse";
    const cause = "brep sandbox: the command used more than 3145728 bytes of disk space";
    expect(await run(within)).toMatchObject({ exitCode: 0 });
    // An emulated guest is so slow that it may be stopped before it ends by itself.
    const exitCode = isGuest ? expect.toBeOneOf([1, 143]) : 1;
    expect(await run("mkdir d; head -c 2M /dev/urandom >d/e; chmod 0 d")).toMatchObject({ exitCode, stderr: cause });
    expect(await run("chmod 700 d; sleep 600")).toMatchObject({ exitCode: 143, stderr: cause });
  });

  test("limits memory and processes", async (context) => {
    const { sandbox } = as(caller, context);
    const allocate = (size) => sandbox(["--memory", "64M"], `dd if=/dev/zero of=/dev/null bs=${size} count=1`);
    expect((await allocate("8M")).exitCode).toBe(0);
    expect((await allocate("200M")).stderr).toMatch(/used more than 67108864 bytes of memory|memory exhausted/);
    const script = (count) => `for i in $(seq ${count}); do sleep 600 & done; echo all started`;
    expect((await sandbox(["--processes", "20"], script(10))).stdout).toBe("all started");
    expect((await sandbox(["--processes", "20"], script(40))).stderr).toMatch(/fork/);
  });
});

test.for([
  [["--list", "--", "true"], "--list runs no command"],
  [["--check", "--collect", "0"], "--check and --collect cannot be used together"],
])("brep sandbox %j is refused", async ([args, message], context) => {
  expect(await as(CALLERS[0], context).brep(["sandbox", ...args])).toMatchObject({ exitCode: 1, stderr: message });
});

describe("where bubblewrap cannot run", () => {
  const [caller] = CALLERS;
  const complaint = "bwrap: Creating new namespace failed: Operation not permitted";

  test("brep says why and stops, unless told to run unsandboxed", async (context) => {
    const { home, sandbox, brep } = as(caller, context, {
      "bin/bwrap": `#!/bin/sh\necho '${complaint}' >&2; exit 1\n`,
    });
    fs.chmodSync(home, 0o755);
    const broken = { env: { PATH: `${home}/bin:${process.env.PATH}` } };
    const refused = await sandbox([], "echo ran", broken);
    expect(refused).toMatchObject({ exitCode: 1, stdout: "" });
    expect(refused.stderr).toMatch(new RegExp(`${complaint} \\(.+\\)\n.*--unsandboxed`));
    expect((await sandbox([], "echo ran", { env: { PATH: home } })).stderr).toMatch(/install the bubblewrap package/);
    expect((await brep(["sandbox", "--check"], broken)).exitCode).toBe(1);
    expect((await brep(["sandbox", "--check"])).stdout).toMatch(/^sandbox: works\n/);
    expect((await sandbox(["--unsandboxed"], "echo ran", broken)).stdout).toBe("ran");
  });

  test.runIf(caller.caller === "root")("root's files are not given away by --work", async (context) => {
    const { home, sandbox } = as(caller, context, { file: "" });
    expect((await sandbox(["--work", "."], "true")).stderr).toMatch(/does not belong to nobody/);
    expect((await sandbox(["--work", ".", "--user", "root"], "touch new")).exitCode).toBe(0);
    expect(fs.statSync(`${home}/file`).uid).toBe(0);
  });
});
