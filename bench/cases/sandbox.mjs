// An empty build in a warm environment (take the environment, run `sh -c :` in a work directory, give it back) against
// a bare `bwrap` that Node starts to run the same command in the same namespaces. The two alternate; medians are given.
// In a guest, the reference is the same QEMU machine, kernel and BusyBox, with no devices and an init that ends at once.
// The root file system is made of the host's `sh` and its libraries.
import { execFileSync, spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import path from "node:path";
import { Log } from "../../dist/platform/log/log.js";
import { Environments } from "../../dist/sandbox/environments/environments.js";
import { machineOptions } from "../../dist/sandbox/vm/qemu.js";

const COMMAND = ["/bin/sh", "-c", ":"];
const BARE = ["--unshare-all", "--die-with-parent", "--ro-bind", "/", "/", "--proc", "/proc", "--dev", "/dev"];

function makeRootFileSystem(scratch) {
  const libraries = execFileSync("ldd", ["/bin/sh"], { encoding: "utf8" }).match(/\/\S+(?= \(0x)/g);
  const url = path.join(scratch, "root.tar");
  execFileSync("tar", ["-chf", url, "-C", "/", ...["/bin/sh", ...libraries].map((file) => file.slice(1))]);
  return { url, sha256: createHash("sha256").update(fs.readFileSync(url)).digest("hex") };
}

async function runBare(program, args) {
  const [code] = await once(spawn(program, args, { stdio: "ignore" }), "close");
  if (code !== 0) throw new Error(`${program} exited with code ${code}`);
}

async function bareBoot(environments, scratch) {
  const lease = await environments.acquire({ isolation: "vm" });
  await lease[Symbol.asyncDispose]();
  const tree = path.join(scratch, "initramfs");
  fs.mkdirSync(tree);
  execFileSync("sh", ["-c", 'cp "$(command -v busybox)" .'], { cwd: tree });
  fs.writeFileSync(path.join(tree, "init"), "#!/busybox sh\n/busybox reboot -f\n", { mode: 0o755 });
  const initramfs = path.join(scratch, "initramfs.cpio");
  fs.writeFileSync(
    initramfs,
    execFileSync("busybox", ["cpio", "-oH", "newc"], { cwd: tree, input: "busybox\ninit", maxBuffer: 2 ** 26 }),
  );
  const { cpus, directory } = lease.guest;
  return () => runBare("qemu-system-x86_64", machineOptions(cpus, 2048, path.join(directory, "kernel"), initramfs));
}

async function timed(work) {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

const median = (times) => times.sort((a, b) => a - b)[times.length >> 1];

export default async function ({ scratch, quick }) {
  const environments = new Environments({ directory: path.join(scratch, "store"), log: new Log(() => undefined) });
  const work = path.join(scratch, "work");
  fs.mkdirSync(work);
  const rows = [];
  const container = { bare: () => runBare("bwrap", [...BARE, ...COMMAND]), rounds: 200, most: 3, of: "bare bwrap" };
  const guest = { bare: await bareBoot(environments, scratch), rounds: 15, most: 1.5, of: "a bare boot" };
  for (const [name, definition, { bare, rounds, most, of }] of [
    ["the host's tools", {}, container],
    ["a root file system", makeRootFileSystem(scratch), container],
    ["in a guest", { isolation: "vm" }, guest],
  ]) {
    const build = async () => {
      const lease = await environments.acquire(definition);
      const { failure } = await lease.run(COMMAND, { work, limits: { timeoutSeconds: 60 }, onOutput: () => undefined });
      await lease[Symbol.asyncDispose]();
      if (failure) throw new Error(`the empty build ${failure}`);
    };
    await build();
    const times = { ours: [], reference: [] };
    for (let round = 0; round < (quick ? rounds / 5 : rounds); round++) {
      times.reference.push(await timed(bare));
      times.ours.push(await timed(build));
    }
    const [ours, reference] = [median(times.ours), median(times.reference)];
    const ratio = ours / reference;
    rows.push({
      work: `empty build, ${name}`,
      ours,
      reference,
      unit: "ms",
      ratio,
      target: `≤ ${most} × ${of}`,
      met: ratio <= most,
    });
  }
  return rows;
}
