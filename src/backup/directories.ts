import { type Dirent, existsSync } from "node:fs";
import { stat } from "node:fs/promises";
import path from "node:path";
import { unlessMissing } from "../fsops/system-error.js";
import { readStoredResult } from "../intake/stored.js";
import { parseSnapshotName } from "../repository/bindist/layout.js";
import { targetOf } from "../repository/bindist/store.js";
import { type BackupWriter, visibleEntries } from "./writer.js";

/** Adds a file that the configuration names, or a directory of such files. Links are replaced by what they lead to. */
export async function addSettings(writer: BackupWriter, source: string, name: string): Promise<void> {
  const stats = await unlessMissing(stat(source));
  if (!stats) return void writer.problems.push(`${source} is named in the configuration, but does not exist`);
  if (!stats.isDirectory()) return void (await writer.addFile(source, name));
  await writer.addDirectory(source, name);
  for await (const entry of visibleEntries(source)) {
    await writer.addFile(path.join(source, entry.name), path.join(name, entry.name));
  }
}

/**
 * Adds the settled requests of a data directory. One that is still being handled has not been answered, and in the
 * restored site it would only make the client's next attempt a duplicate.
 */
export async function addRequests(writer: BackupWriter, source: string, name: string): Promise<void> {
  await writer.addDirectory(source, name);
  for await (const entry of visibleEntries(source)) {
    if (!entry.isDirectory()) continue;
    const request = path.join(source, entry.name);
    const isSettled = async (): Promise<boolean> =>
      /\.fail(\.\d+)?$/.test(entry.name) || ((await readStoredResult(request))?.status ?? 500) < 400;
    await writer.addWhole(request, path.join(name, entry.name), isSettled);
  }
}

/** Adds binary packages so that each link leads to a whole snapshot, even if uploads replace snapshots meanwhile. */
export async function addBinaries(writer: BackupWriter, source: string, name: string): Promise<void> {
  const added = new Set<string>();
  async function addSnapshot(snapshot: string): Promise<boolean> {
    if (!added.has(snapshot) && (await writer.addWhole(path.join(source, snapshot), path.join(name, snapshot)))) {
      added.add(snapshot);
    }
    return added.has(snapshot);
  }

  async function addLink(link: string): Promise<void> {
    for (let target = await targetOf(path.join(source, link)); target !== undefined; ) {
      const isOurs = parseSnapshotName(target)?.config === link && !(await targetOf(path.join(source, target)));
      if (!isOurs || (await addSnapshot(target))) return writer.addLink(target, path.join(name, link));
      const next = await targetOf(path.join(source, link));
      // Uploads within one second can bring a name back, so an unchanged link is broken only if nothing has that name.
      if (next === target && !existsSync(path.join(source, target))) {
        if (target === (await targetOf(path.join(source, link)))) return writer.addLink(target, path.join(name, link));
      }
      target = next;
    }
  }

  await writer.addDirectory(source, name);
  for await (const entry of visibleEntries(source)) {
    const [child, childName] = [path.join(source, entry.name), path.join(name, entry.name)];
    if (entry.isSymbolicLink()) await addLink(entry.name);
    else if (!entry.isDirectory()) await writer.addFile(child, childName);
    else if (parseSnapshotName(entry.name)) await addSnapshot(entry.name);
    else await addBinaries(writer, child, childName);
  }
}

/** Adds the mirrors, since a kept archive may be the only copy that is left. */
export async function addMirrors(writer: BackupWriter, source: string, name: string): Promise<void> {
  await writer.addDirectory(source, name);
  for await (const mirror of visibleEntries(source)) {
    if (!mirror.isDirectory()) continue;
    const [from, to] = [path.join(source, mirror.name), path.join(name, mirror.name)];
    const addState = () => writer.addFile(path.join(from, "state.json"), path.join(to, "state.json"));
    // A refresh deletes the index files that the old state named, so they are copied until the state has stood still.
    let [before, after] = [undefined as string | undefined, await addState()];
    while (before !== after) {
      await writer.addTree(path.join(from, "files"), path.join(to, "files"));
      [before, after] = [after, await addState()];
    }
    const isRest = (entry: Dirent): boolean => !/^(\.|files$|state\.json$)/.test(entry.name);
    await writer.addTree(from, to, isRest);
  }
}
