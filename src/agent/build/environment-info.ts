import { allFinished } from "../../fsops/durable.js";
import { UserError } from "../../platform/errors/user-error.js";
import type { EnvironmentLease } from "../../sandbox/environments/lease.js";
import type { Sandbox } from "../../sandbox/options.js";
import type { Recipe } from "../recipe/recipe.js";
import { askEnvironment } from "./guest.js";

const LIMITS = { timeoutSeconds: 120, outputBytes: 1024 * 1024 };
const RELEASE_SCRIPT = 'if [ -r /etc/os-release ]; then . /etc/os-release; fi; echo "$ID:$VERSION_ID"';

/** The operating system and tools of a build environment, read before any of a package's code has run in it. */
export interface EnvironmentInfo {
  /** The `ID` and `VERSION_ID` from `/etc/os-release`. */
  readonly system: { readonly id: string; readonly version: string };
  /** Maps each tool to the first line that its version command prints. */
  readonly tools: Readonly<Record<string, string>>;
}

export async function inspectEnvironment(
  lease: EnvironmentLease,
  sandbox: Sandbox,
  recipe: Recipe,
): Promise<EnvironmentInfo> {
  const ask = async (what: string, script: string): Promise<string> => {
    const chunks: Buffer[] = [];
    const onOutput = (chunk: Buffer): number => chunks.push(chunk);
    const options = { ...sandbox, limits: LIMITS, mergeOutput: true, onOutput };
    const { failure } = await askEnvironment(lease, ["/bin/sh", "-c", script], options);
    const [answer = ""] = Buffer.concat(chunks).toString().trim().split("\n", 1);
    if (!failure) return answer;
    throw new UserError(
      `the ${recipe.name} recipe needs ${what}, but in the build environment "${script}" ${failure}: ${answer}`,
    );
  };
  const plain = (text = ""): string => text.replace(/[^\w.]/g, "_");
  const release = ask("a shell", RELEASE_SCRIPT);
  const versions = Object.entries(recipe.tools).map(async ([name, script]) => [name, await ask(name, script)] as const);
  await allFinished([release, ...versions]);
  const [id, version] = (await release).split(":").map(plain);
  const tools = Object.fromEntries(await Promise.all(versions));
  return { system: { id: id || "linux", version: version || "0" }, tools };
}
