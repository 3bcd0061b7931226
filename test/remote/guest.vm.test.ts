import fs from "node:fs";
import { expect, test } from "vitest";
import { needs } from "../support/needs.js";
import { needsGuest, SLOW } from "./guest-support.js";
import { ARCH, queuedForm, resultOf } from "./queued-support.js";
import { runBuild, shell, startRemote } from "./support.js";

const MODULE = `#include <linux/module.h>
static int value;
module_param(value, int, 0444);
static int __init start(void) { value *= 2; return 0; }
module_init(start);
MODULE_LICENSE("GPL");
`;

/** Runs a queued build with these files to its end. */
async function queuedBuild(remote, kver, script, files) {
  const body = new FormData();
  for (const [name, value] of queuedForm(script, kver)) body.append(name, value);
  for (const [name, content] of Object.entries(files)) body.append("files", new Blob([content]), name);
  const { id } = (await remote.ask("POST", "/builds", { body })).json;
  await remote.ask("GET", `/builds/${id}/logs`);
  return resultOf(remote, id);
}

test(
  "a kernel module comes out of a queued build, and another loads it in a guest with that kernel",
  SLOW,
  async (context) => {
    const kver = needsGuest(context);
    needs(context, "make", "gcc");
    context.skip(!fs.existsSync(`/lib/modules/${kver}/build`), `needs the headers of ${kver}`);
    const serving = (environment) =>
      startRemote({ queued: { command: "/bin/sh", files: ["*.ko", "*.txt"], environments: [environment] } });

    const compiler = await serving({ requires: ["/lib/modules/{kver}/build"] });
    const sources = { "twice.c": MODULE, Kbuild: "obj-m := twice.o\n" };
    const compiled = await queuedBuild(compiler, kver, `make -C /lib/modules/${kver}/build M=/work modules`, sources);
    expect(compiled, compiled.stderr).toMatchObject({ rc: 0, files: [{ name: "twice.ko" }] });
    const { bytes } = await compiler.ask("GET", compiled.files[0].location);

    const loader = await serving({ isolation: "vm", vm: { kernel: "/boot/vmlinuz-{kver}", root: true, cpus: 1 } });
    const script = "busybox insmod twice.ko value=21 && cat /sys/module/twice/parameters/value >value.txt && uname -r";
    const loaded = await queuedBuild(loader, kver, script, { "twice.ko": bytes });
    expect(loaded, loaded.stderr).toMatchObject({ rc: 0, stdout: `${kver}\n`, guest_kernel: kver });
    expect((await loader.ask("GET", loaded.files[0].location)).text).toBe("42\n");

    const { json } = await loader.ask("POST", "/builds", { body: queuedForm("true", "0.1") });
    expect(json.error).toBe(`no environment for kver 0.1 and arch ${ARCH}: this server lacks /boot/vmlinuz-0.1`);
  },
);

test(
  "[sandbox] puts command builds and queued builds in a guest, whose crash fails the build",
  SLOW,
  async (context) => {
    const kver = needsGuest(context);
    const remote = await startRemote({
      sandbox: { isolation: "vm", vm: { root: true, cpus: 1 } },
      queued: { command: "/bin/sh", environments: [{}] },
    });
    const metadata = shell("uname -r; cat source >out", { artifacts: { include: ["out"] } });
    const built = await runBuild(remote, metadata, { source: "from the client" });
    expect(built).toMatchObject({ stdout: `${kver}\n`, exit: { code: 0, artifacts: { size: expect.any(Number) } } });

    // The guard makes sure that only a guest's kernel is ever told to crash.
    const crash = `[ "$(uname -r)" = ${kver} ] && ls /dev/vport*p1 && echo c >/proc/sysrq-trigger`;
    const crashed = await runBuild(remote, shell(crash));
    expect(crashed.events.at(-2)).toMatchObject({
      type: "error",
      message: expect.stringMatching(/guest had a kernel panic/),
    });
    expect(await queuedBuild(remote, "any", "uname -r", {})).toMatchObject({ stdout: `${kver}\n`, guest_kernel: kver });
    expect(remote.workspaces()).toEqual([]);
  },
);

test.for([
  [{ sandbox: { vm: { cpus: 1 } } }, 'sandbox.vm: needs a guest: set isolation = "vm"'],
  [{ sandbox: { isolation: "vm", enabled: false } }, "sandbox.isolation: a guest needs the sandbox to be enabled"],
  [{ sandbox: { isolation: "vm", vm: { kernel: "/none" } } }, "sandbox: the guest's kernel /none does not exist"],
  [{ images: { registry: "localhost:1", vm: {} } }, 'images.vm: needs a guest: set isolation = "vm"'],
  [{ images: { registry: "localhost:1", isolation: "vm", vm: { root: false } } }, "images.vm.root: unknown key"],
])("the server does not start with %j", async ([settings, message], context) => {
  needsGuest(context);
  await expect(startRemote(settings)).rejects.toThrow(message);
});
