import { ifValid } from "../build2/error.js";
import { compareVersions, parseVersion } from "../build2/version.js";
import { splitToolchain } from "./records.js";
import type { BuildDatabase } from "./tables.js";

export const ANY_TOOLCHAIN = "*";

/** Whether `toolchain` is among those that an operator means by `named`, which is `NAME`, `NAME/VERSION` or `*`. */
export function isNamedBy(named: string, toolchain: string): boolean {
  if (named === ANY_TOOLCHAIN || named === toolchain) return true;
  const [wanted, { toolchainName, toolchainVersion }] = [splitToolchain(named), splitToolchain(toolchain)];
  if (wanted.toolchainName !== toolchainName) return false;
  if (wanted.toolchainVersion === "") return true;
  return ifValid(() => compareVersions(parseVersion(wanted.toolchainVersion), parseVersion(toolchainVersion))) === 0;
}

/** Lists the toolchains that have builds. */
export async function knownToolchains(database: BuildDatabase): Promise<string[]> {
  const rows = await database.selectFrom("builds").select("toolchain").distinct().orderBy("toolchain").execute();
  return rows.map((row) => row.toolchain);
}
