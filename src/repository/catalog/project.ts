import { nameKey } from "../../build2/name.js";
import { PairReader } from "../../manifest/reader.js";
import type { Release } from "../release.js";

const projects = new WeakMap<Release, string>();

function readProject({ entry, key }: Release): string {
  const reader = new PairReader(entry);
  for (let pair = reader.next(); pair; pair = reader.next()) {
    // The name is copied through a buffer, because a substring would keep the manifest's whole text in memory.
    if (pair.name === "project") return Buffer.from(nameKey(pair.value)).toString();
  }
  return key;
}

/** Returns the name of a release's project in lower case. It is cached, because it must be read from the manifest. */
export function projectOf(release: Release): string {
  const project = projects.get(release) ?? readProject(release);
  projects.set(release, project);
  return project;
}
