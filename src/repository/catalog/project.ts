import { nameKey } from "../../build2/name.js";
import { PairReader } from "../../manifest/reader.js";
import { detached } from "../../platform/process/detached.js";
import type { Release } from "../release.js";

const HEAD_BYTES = 256;

const projects = new WeakMap<Release, string>();

function readProject({ entry, key }: Release): string {
  // Most entries can be answered without parsing. Only after a backslash can a line be part of another value.
  if (!entry.includes("\nproject:")) return key;
  const plain = /^[^\\]*?\nproject: ([\w.+-]+)\n/.exec(entry.toString("latin1", 0, HEAD_BYTES))?.[1];
  if (plain) return detached(nameKey(plain));
  const reader = new PairReader(entry);
  for (let pair = reader.next(); pair; pair = reader.next()) {
    if (pair.name === "project") return detached(nameKey(pair.value));
  }
  return key;
}

/** Returns the name of a release's project in lower case. It is cached, because it must be read from the manifest. */
export function projectOf(release: Release): string {
  const project = projects.get(release) ?? readProject(release);
  projects.set(release, project);
  return project;
}
