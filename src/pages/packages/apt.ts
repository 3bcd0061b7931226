import { sha256 } from "../../fsops/sha256.js";
import { shellWord } from "../../platform/process/shell-word.js";
import {
  APT_PATH,
  type AptAddress,
  configurationOf,
  DEBIAN,
  isPlainName,
  KEY_FILE,
  suiteOf,
} from "../../repository/bindist/apt/address.js";
import { type DebPackage, latestContents } from "../../repository/bindist/apt/contents.js";
import type { Binaries, PackageVersion } from "../../repository/bindist/list.js";
import type { PageRequest } from "../page-request.js";

/** Makes the name of a file under `/etc/apt`. The hash keeps apart addresses that differ only in what is replaced. */
const fileNameFor = (address: string): string =>
  `brep-${address
    .replace(/^\w+:\/\/|-\/apt\//g, "")
    .replace(/[^A-Za-z0-9]+/g, "-")
    .slice(0, 100)}${sha256(address).slice(0, 6)}`;

/** Returns the repository's entry for a list of sources, and the commands that add it and install `packages`. */
function usageOf({ origin, links, parts }: PageRequest, address: AptAddress, packages: readonly DebPackage[]) {
  const [site, url, suite] = [origin + links.root, origin + links.base + APT_PATH, `${suiteOf(address)}/`];
  const key = url + KEY_FILE;
  const keyFile = `/etc/apt/keyrings/${fileNameFor(url)}.asc`;
  const source = `deb [signed-by=${keyFile}] ${url} ${suite}`;
  const write = (command: string, mode: number, file: string): string =>
    `${command} | sudo install -D -m ${mode} /dev/stdin ${file}`;

  const needsToken = parts.access.needsToken("read");
  const login = `echo machine ${shellWord(site)} login token password "$TOKEN"`;
  const wanted = packages.filter(({ name }) => !name.endsWith("-dbgsym"));
  const commands = [
    needsToken && write(login, 600, `/etc/apt/auth.conf.d/${fileNameFor(site)}.conf`),
    write(`curl -fsS ${needsToken ? '--oauth2-bearer "$TOKEN" ' : ""}${shellWord(key)}`, 644, keyFile),
    write(`echo ${shellWord(source)}`, 644, `/etc/apt/sources.list.d/${fileNameFor(url + suite)}.list`),
    "sudo apt update",
    `sudo apt install ${wanted.map(({ name, version }) => shellWord(`${name}=${version}`)).join(" ")}`,
  ];
  return { url, suite, key, source, commands: commands.filter(Boolean).join("\n") };
}

/** Says how apt installs an upload's packages, and why it does not offer the others. */
export async function aptDetailsOf(request: PageRequest, owner: PackageVersion, binaries: Binaries) {
  const { distribution, osRelease, config, link } = binaries;
  const contents = distribution === DEBIAN ? await latestContents(link, { log: request.exchange.log }) : undefined;
  if (!contents) return undefined;
  const { packages, leftOut } = contents;
  const address = { tenant: request.links.tenant, osRelease, configuration: configurationOf(config) };
  const odd = [address.tenant, osRelease, address.configuration, owner.project, owner.name, owner.version].find(
    (name) => name !== "" && !isPlainName(name),
  );
  const cause = `the name '${odd}' cannot be part of an apt repository's address`;
  const offered = odd === undefined ? packages : [];
  return {
    repository: offered.length > 0 ? usageOf(request, address, offered) : undefined,
    packages: offered.map(({ file, name, version, architecture }) => ({ file, name, version, architecture })),
    leftOut: odd === undefined ? leftOut : [...packages.map(({ file }) => ({ file, cause })), ...leftOut],
  };
}
