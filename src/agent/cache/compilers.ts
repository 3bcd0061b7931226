import path from "node:path";
import type { EnvironmentLease } from "../../sandbox/environments/lease.js";
import type { Sandbox } from "../../sandbox/options.js";
import { askEnvironment } from "../build/guest.js";

const LIMITS = { timeoutSeconds: 120, outputBytes: 1024 * 1024 };
/** The first version that can read from one directory and write to another without a third copy. */
const OLDEST_VERSION = [4, 7] as const;
/** Matches the names of gcc and clang, with any target before them and any version after. */
const COMPILER = /^([\w.]+-)*(cc|c\+\+|gcc|g\+\+|clang|clang\+\+)(-[\d.]+)?$/;

// A link to ccache is no compiler. The last command describes the assemblers, whose upgrades ccache does not notice.
const SURVEY = `
for tool in ccache sed grep cut sort cksum sha256sum; do command -v $tool >/dev/null || { echo "lacks $tool"; exit; }; done
ccache --version | sed 1q
ccache=$(command -v ccache)
echo "program $ccache"
IFS=:
for directory in $PATH; do
  for file in "$directory"/*cc* "$directory"/*++* "$directory"/*clang*; do
    if [ -f "$file" ] && [ -x "$file" ] && [ ! "$file" -ef "$ccache" ]; then echo "program $file"; fi
  done
  ls -lnL "$directory"/as "$directory"/*-as 2>/dev/null
done`;

/** The ccache of a build environment, and the compilers that it can serve. */
export interface Compilers {
  /** The first line of `ccache --version`. */
  readonly version: string;
  readonly ccache: string;
  /** Maps each compiler's name to the path that `PATH` gives for it. */
  readonly paths: ReadonlyMap<string, string>;
  /** A text that changes when the environment's set of tools does. */
  readonly description: string;
}

/** Looks for ccache and the compilers. Resolves to a text with the reason if compilations cannot be cached. */
export async function findCompilers(lease: EnvironmentLease, sandbox: Sandbox): Promise<Compilers | string> {
  if (sandbox.unsandboxed) return "builds run without the sandbox";
  const chunks: Buffer[] = [];
  await askEnvironment(lease, ["/bin/sh", "-c", SURVEY], {
    ...sandbox,
    limits: LIMITS,
    onOutput: (chunk) => chunks.push(chunk),
  });
  const description = Buffer.concat(chunks).toString();
  const [, lacking] = /^lacks (\S+)/.exec(description) ?? [];
  if (lacking) return `${lacking} is not installed in the build environment`;
  const [version, major, minor] = /^ccache version (\d+)\.(\d+).*/.exec(description) ?? [];
  if (!version) return "ccache --version fails in the build environment";
  if ((Number(major) - OLDEST_VERSION[0] || Number(minor) - OLDEST_VERSION[1]) < 0) {
    return `${version} is older than ${OLDEST_VERSION.join(".")}`;
  }
  const [ccache = "", ...programs] = description.match(/(?<=^program )\/.*/gm) ?? [];
  const named = programs.map((file) => [path.basename(file), file] as const).filter(([name]) => COMPILER.test(name));
  return { version, ccache, paths: new Map(named.reverse()), description };
}
