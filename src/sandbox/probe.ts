import { readFileSync } from "node:fs";
import { type Sandbox, SandboxError } from "./options.js";
import { runSandboxed } from "./run.js";

const KERNEL_SETTINGS = [
  { name: "kernel.unprivileged_userns_clone", blocking: "0", remedy: "set it to 1" },
  { name: "user.max_user_namespaces", blocking: "0", remedy: "raise it" },
  {
    name: "kernel.apparmor_restrict_unprivileged_userns",
    blocking: "1",
    remedy: "load an AppArmor profile that lets bwrap make user namespaces",
  },
];

function kernelSetting(name: string): string | undefined {
  try {
    return readFileSync(`/proc/sys/${name.replace(".", "/")}`, "utf8").trim();
  } catch {
    return undefined;
  }
}

function adviceFor(complaint: string): string | undefined {
  if (complaint.includes("Unknown option")) return "bubblewrap 0.8.0 or later is needed";
  if (/mount proc/.test(complaint)) return "a container around this process hides parts of /proc";
  if (!/namespace|uid map|RTM_NEWADDR/.test(complaint)) return undefined;
  const setting = KERNEL_SETTINGS.find(({ name, blocking }) => kernelSetting(name) === blocking);
  return setting
    ? `${setting.name} is ${setting.blocking}: ${setting.remedy}`
    : "the kernel, or a container around this process, does not allow user namespaces";
}

/** Runs an empty command in a sandbox. Resolves to the reason why that fails here, or to `undefined` if it works. */
export async function whyNoSandbox({ user }: Pick<Sandbox, "user"> = {}): Promise<string | undefined> {
  if (process.platform !== "linux") return `bubblewrap needs Linux, and this is ${process.platform}`;
  try {
    const { failure } = await runSandboxed(["/bin/sh", "-c", ":"], { user, limits: { timeoutSeconds: 60 } });
    return failure && `an empty command in the sandbox ${failure}`;
  } catch (error) {
    if (!(error instanceof SandboxError)) throw error;
    const advice = adviceFor(error.message);
    return advice ? `${error.message} (${advice})` : error.message;
  }
}

/** Throws unless bubblewrap works here or `unsandboxed` is set. The message names `optOut` as the way to set that. */
export async function requireSandbox(sandbox: Pick<Sandbox, "user" | "unsandboxed">, optOut: string): Promise<void> {
  const reason = sandbox.unsandboxed ? undefined : await whyNoSandbox(sandbox);
  if (reason) throw new SandboxError(`${reason}\nTo run with no isolation at all, use ${optOut}.`);
}
