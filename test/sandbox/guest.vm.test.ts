import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import fs from "node:fs";
import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import fc from "fast-check";
import { beforeEach, expect, test } from "vitest";
import { findKernel } from "../../src/sandbox/vm/kernel.js";
import { OutputPort } from "../../src/sandbox/vm/port.js";
import { tarOf } from "../platform/archive/fixtures.js";
import { scratchDirectory } from "../support/scratch.js";
import { as, CALLERS, needsIsolation, processesMounting } from "./callers.js";
import { environmentsForFile } from "./guest.js";
import { systemEntries } from "./root-file-system.js";

// What only a guest does. All that it has in common with namespaces is tested beside those.

beforeEach((context) => needsIsolation(context, "vm"));
const environments = environmentsForFile();
const open = (vm = {}, definition = {}) => environments.acquire({ ...definition, isolation: "vm", vm });

async function sh(lease, script, options = {}) {
  let output = "";
  const onOutput = (chunk) => {
    output += chunk;
    options.onOutput?.();
  };
  const result = await lease.run(["sh", "-c", script], { ...options, mergeOutput: true, onOutput });
  return { ...result, output };
}

const qemuOf = (lease) =>
  processesMounting(lease.guest.directory).find((pid) =>
    fs.readFileSync(`/proc/${pid}/comm`, "utf8").startsWith("qemu"),
  );
const stateOf = (pid) => /\) (\S)/.exec(fs.readFileSync(`/proc/${pid}/stat`, "utf8"))[1];

test("a build's commands share one guest, which is frozen between them, and the next build gets another", async () => {
  const work = scratchDirectory({ file: "first\n" });
  const identify = "cat /proc/sys/kernel/random/boot_id file; ls /tmp; touch /tmp/left";
  let boot;
  {
    await using lease = await open({ cpus: 3 });
    const first = await sh(lease, `${identify}; nproc; uname -r; sleep 600 &`, { work });
    [boot] = first.output.split("\n");
    expect(first.output).toBe(`${boot}\nfirst\n3\n${lease.guest.kernel.release}\n`);
    expect(stateOf(qemuOf(lease))).toBe("T");

    fs.writeFileSync(`${work}/file`, "changed by the host\n");
    const both = await Promise.all(
      [identify, "set -- /proc/[0-9]*; echo $#"].map((script) => sh(lease, script, { work })),
    );
    expect(both.map(({ output }) => output)).toEqual([`${boot}\nchanged by the host\n`, "2\n"]);
    // make warns of a file that is newer than the clock.
    const { output } = await sh(lease, "touch new; echo $(($(date +%s%N) >= $(date -r new +%s%N)))", { work });
    expect(output).toBe("1\n");
  }
  await using next = await open();
  expect(qemuOf(next)).toBeUndefined();
  expect((await sh(next, identify, { work })).output).not.toContain(boot);
});

test("output and files come out while the command runs, and odd words go in unchanged", async () => {
  await using lease = await open();
  const work = scratchDirectory();
  const onOutput = () => fs.existsSync(`${work}/made`) && fs.renameSync(`${work}/made`, `${work}/seen`);
  const script = "echo artifact >made; echo log; until test -e seen; do sleep 0.1; done; cat seen";
  expect((await sh(lease, script, { work, onOutput })).output).toBe("log\nartifact\n");

  const words = ["", "a b", "'\"$(reboot)`x`\\", "line\nbreak", "-n", "é", "A=B"];
  const chunks = [];
  const options = { work, env: { TEXT: words.join("|") }, onOutput: (chunk) => chunks.push(chunk) };
  await lease.run(["sh", "-c", 'printf "%s|" "$@"; printf "%s\\377" "$TEXT"', "sh", ...words], options);
  const joined = words.join("|");
  expect(Buffer.concat(chunks)).toEqual(Buffer.concat([Buffer.from(`${joined}|${joined}`), Buffer.of(0xff)]));
});

test("the guest's root cannot write what is read-only, has a disk of its own, and runs out of both disk and memory", async () => {
  await using lease = await open({ root: true, memory: 64 * 1024 ** 2, modules: ["dummy"] });
  const [work, shown, host] = [scratchDirectory(), scratchDirectory({ file: "text" }), scratchDirectory()];
  fs.chmodSync(shown, 0o777);
  const scratch = { file: `${host}/disk`, target: "/disk", bytes: 16 * 1024 ** 2 };
  const run = (script) => sh(lease, script, { work, scratch, mounts: [{ source: shown, target: "/in" }] });

  const script =
    "id -u; grep -c ^dummy /proc/modules; touch made; stat -c %u made; mount -o remount,rw /in; touch /in/new";
  expect((await run(script)).output).toMatch(/^0\n1\n0\n.*Read-only file system\n$/s);
  expect(fs.readdirSync(shown)).toEqual(["file"]);
  expect(fs.statSync(`${work}/made`).uid).not.toBe(0);

  const asOther = "setpriv --reuid 5 --regid 5 --clear-groups test -d /var/lib/dpkg/info";
  expect(await run(asOther)).toMatchObject({ exitCode: 0 });

  expect((await run("head -c 20M /dev/zero >/disk/full")).output).toMatch(/No space left/);
  expect(await run("dd if=/dev/zero of=/dev/null bs=100M count=1")).toMatchObject({
    stopped: "memory",
    failure: "used more than 67108864 bytes of memory",
  });
  expect(await run("ls /disk/full; exit 1")).toMatchObject({ output: "/disk/full\n", stopped: undefined });
});

test.for([
  ["echo c >/proc/sysrq-trigger", "had a kernel panic: sysrq triggered crash"],
  ["echo b >/proc/sysrq-trigger", "shut down"],
  ["echo freeze >/sys/power/state", "hung: it gave no sign of life for 10 seconds"],
])("after `%s`, the command ends with the cause", async ([script, cause]) => {
  await using lease = await open({ root: true, watchdog: cause.startsWith("hung") ? 10 : undefined });
  expect(await sh(lease, `${script}; sleep 600`)).toMatchObject({
    exitCode: 137,
    stopped: "guest",
    failure: `ended because its guest ${cause}`,
  });
  expect(qemuOf(lease)).toBeUndefined();
});

test("one command makes a guest from the kernel of a root file system, and it is listed and collected", async (context) => {
  const { file, release } = findKernel(undefined, undefined);
  const modules = `lib/modules/${release}`;
  const needed = /\/(9p|9pnet_virtio|virtio_(mmio|console|net|blk)|ext4|overlay|crc32c_generic)\.ko[^:]*:/;
  const lines = fs
    .readFileSync(`/${modules}/modules.dep`, "utf8")
    .split("\n")
    .filter((line) => needed.test(line));
  // The modules are compressed, as most distributions have them.
  const compressed = [...new Set(lines.join(" ").split(/[: ]+/).filter(Boolean))].map((name) => ({
    name: `${modules}/${name}.gz`,
    content: execFileSync("gzip", ["-1c", `/${modules}/${name}`], { maxBuffer: 2 ** 26 }),
  }));
  const archive = await tarOf([
    ...systemEntries(),
    ...compressed,
    { name: "boot/vmlinuz-own", content: Buffer.concat([fs.readFileSync(file), Buffer.from("ours")]) },
    { name: `${modules}/modules.dep`, content: lines.join("\n").replace(/\.ko[^: \n]*/g, "$&.gz") },
    { name: `${modules}/modules.builtin`, content: fs.readFileSync(`/${modules}/modules.builtin`) },
  ]);
  const { home, brep } = as({ ...CALLERS.at(-1), isolation: "vm" }, context, { "root.tar": archive });
  const sha256 = createHash("sha256").update(archive).digest("hex");
  const store = ["sandbox", "--store", "store"];
  const made = await brep([...store, "--rootfs", "root.tar", "--sha256", sha256, "--isolation", "vm", "--make"]);
  const [, root, guest] = /^environment: (\w+)\nguest: (\w+), with Linux (\S+)$/.exec(made.stdout) ?? [];
  expect(made.stdout, made.stderr).toContain(release);

  const directory = `${home}/store/v1/${fs.readdirSync(`${home}/store/v1`).find((name) => name.startsWith(guest))}`;
  const own = createHash("sha256").update(fs.readFileSync(file)).update("ours").digest("hex");
  expect(JSON.parse(fs.readFileSync(`${directory}/kernel.json`, "utf8"))).toEqual({ release, sha256: own });
  expect((await brep([...store, "--list"])).stdout.match(/^\w+/gm).sort()).toEqual([root, guest].sort());
  await brep([...store, "--collect", "0"]);
  expect(fs.readdirSync(`${home}/store/v1`)).toEqual(["scratch"]);
});

test.for([
  [{ kernel: "/no/such" }, "the guest's kernel /no/such does not exist on the host"],
  [{ kernel: "/etc/passwd" }, "/etc/passwd is not a Linux kernel for x86"],
  [{ modules: ["no_such"] }, "has no module no_such"],
])("a guest with %j is refused", async ([vm, error]) => {
  await expect(open(vm)).rejects.toThrow(error);
});

test("a command's output ends exactly at its mark, however it is cut into chunks", async () => {
  const pieces = fc.array(fc.constantFrom("a", "\xff", "\xffm", "\xffmar", "r"));
  await fc.assert(
    fc.asyncProperty(pieces, fc.array(fc.integer({ min: 1, max: 40 })), async (parts, sizes) => {
      const output = Buffer.from(parts.join(""), "latin1");
      const sent = Buffer.concat([output, Buffer.from("\xffmark", "latin1")]);
      const cuts = [...sizes.sort((a, b) => a - b), sent.length];
      const chunks = cuts.map((end, index) => sent.subarray(cuts[index - 1] ?? 0, end));
      expect(await buffer(new OutputPort(Readable.from(chunks)).until("mark").stream)).toEqual(output);
    }),
    { seed: 1 },
  );
});
