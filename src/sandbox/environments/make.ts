import { createHash } from "node:crypto";
import fs from "node:fs";
import { cp, rm } from "node:fs/promises";
import path from "node:path";
import { pipeline } from "node:stream/promises";
import { fileURLToPath } from "node:url";
import type { Entry } from "../../platform/archive/entry.js";
import { extractTar } from "../../platform/archive/extract-tar.js";
import { AllowList } from "../../platform/net/allow-list.js";
import { fetchToFile } from "../../platform/net/fetch.js";
import { runProgram } from "../../platform/process/run.js";
import { IdMapping } from "../id-mapping.js";
import { BUILD_ID, SandboxError, WORK_PATH } from "../options.js";
import { type EnvironmentDefinition, timeoutOf } from "./definition.js";
import { runScript, type ScriptControls } from "./script.js";

const MAX_BYTES = 64 * 1024 ** 3;
const MAX_ENTRIES = 5_000_000;

/** A script that adds the `build` user and group. It uses only shell built-ins, so it works in any distribution. */
const ADD_BUILD_USER = `
has_id() { [ -f "$1" ] && while IFS=: read -r name password id rest; do [ "$id" = ${BUILD_ID} ] && return; done <"$1"; }
has_id /etc/passwd || echo 'build:x:${BUILD_ID}:${BUILD_ID}::${WORK_PATH}:/bin/sh' >>/etc/passwd
has_id /etc/group || echo 'build:x:${BUILD_ID}:' >>/etc/group`;

/** Downloads or copies the root file system's archive to `file`, and verifies its checksum. */
async function download(definition: EnvironmentDefinition, file: string, { signal }: ScriptControls): Promise<void> {
  const { url = "", sha256 } = definition;
  if (url.startsWith("http")) {
    // The operator chose this host, so it may be private. Redirects may lead to any public host, as mirrors need.
    const allowList = new AllowList([new URL(url).origin, "*"]);
    await fetchToFile(url, file, {
      allowList,
      sha256,
      signal,
      maxBytes: MAX_BYTES,
      timeoutSeconds: timeoutOf(definition),
    });
    return;
  }
  const hash = createHash("sha256");
  const local = url.startsWith("/") ? url : fileURLToPath(url);
  if (!fs.statSync(local, { throwIfNoEntry: false })?.isFile()) {
    throw new SandboxError(`the archive of the root file system, ${local}, is not a file`);
  }
  const source = fs.createReadStream(local);
  await pipeline(
    source.on("data", (chunk) => hash.update(chunk)),
    fs.createWriteStream(file),
    { signal },
  );
  const actual = hash.digest("hex");
  if (actual !== sha256) throw new SandboxError(`checksum mismatch for ${url}: expected ${sha256}, got ${actual}`);
}

/** Replaces `/etc/resolv.conf` and `/etc/hosts` with regular files, so that the host's can be mounted over them. */
function prepareSettings(root: string): void {
  const settings = path.join(root, "etc");
  if (!fs.lstatSync(settings, { throwIfNoEntry: false })) fs.mkdirSync(settings);
  if (!fs.lstatSync(settings).isDirectory()) throw new SandboxError("/etc of the root file system is not a directory");
  const files = { "resolv.conf": "", hosts: "127.0.0.1 localhost sandbox\n::1 localhost\n" };
  for (const [name, text] of Object.entries(files)) {
    fs.rmSync(path.join(settings, name), { recursive: true, force: true });
    fs.writeFileSync(path.join(settings, name), text);
    fs.chmodSync(path.join(settings, name), 0o644);
  }
}

/** Sets mode 755 on directories that have no entry in the archive, since our umask may have closed them to builds. */
function openUnlisted(root: string, directory: string, listed: ReadonlySet<string>): void {
  if (!listed.has(directory)) fs.chmodSync(path.join(root, directory), 0o755);
  for (const entry of fs.readdirSync(path.join(root, directory), { withFileTypes: true })) {
    if (entry.isDirectory()) openUnlisted(root, path.join(directory, entry.name), listed);
  }
}

async function unpack(archive: string, root: string, ids: IdMapping, { signal }: ScriptControls): Promise<void> {
  const byOwner = new Map<string, Entry[]>();
  const directories = new Set<string>();
  const onEntry = (entry: Entry): void => {
    if (entry.type === "directory") directories.add(entry.name);
    const key = `${entry.owner?.uid}:${entry.owner?.gid}`;
    if (key !== "0:0") byOwner.get(key)?.push(entry) ?? byOwner.set(key, [entry]);
  };
  const limits = { maxBytes: MAX_BYTES, maxEntries: MAX_ENTRIES };
  await extractTar(archive, root, { ...limits, links: "any", skipSpecial: true, onEntry, signal });
  if (!["bin", "usr"].some((name) => fs.readdirSync(root).includes(name))) {
    throw new SandboxError("the archive is not a root file system: it has neither bin nor usr at its top");
  }
  prepareSettings(root);
  openUnlisted(root, "", directories);
  await ids.own(root);
  for (const entries of byOwner.values()) {
    const files = entries.map(({ name }) => path.join(root, name));
    await ids.assign(files, entries[0]?.owner ?? { uid: 0, gid: 0 });
  }
}

/** Downloads, unpacks and bootstraps a root file system as `directory/root`, and flushes it to disk. */
export async function makeEnvironment(definition: EnvironmentDefinition, directory: string, controls: ScriptControls) {
  const archive = path.join(directory, "archive");
  const target = {
    definition,
    root: path.join(directory, "root"),
    files: definition.files && path.join(directory, "files"),
  };
  await download(definition, archive, controls);
  using ids = await IdMapping.open();
  await unpack(archive, target.root, ids, controls);
  await rm(archive);
  if (definition.files && target.files) {
    fs.mkdirSync(target.files, 0o700);
    await cp(fs.realpathSync(definition.files), target.files, { recursive: true, verbatimSymlinks: true });
    await ids.own(target.files);
  }
  const scripts = { "build user": ADD_BUILD_USER, refresh: definition.refresh, bootstrap: definition.bootstrap };
  for (const [name, text] of Object.entries(scripts)) {
    if (text) await runScript({ name, text }, target, ids, controls);
  }
  const { failure } = await runProgram("sync", ["-f", directory]);
  if (failure) throw new SandboxError(`the environment could not be flushed to disk: sync ${failure}`);
}
