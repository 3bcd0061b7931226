#!/usr/bin/env node
// A submit handler: takes packages for the sections that its arguments name, and leaves them queued.
import { runHandler, valueOf } from "brep-ts";

await runHandler(({ args: sections, manifest }) => {
  const section = valueOf(manifest, "section") ?? "";
  if (!sections.includes(section)) return { status: 400, message: `unrecognized section '${section}'` };
  return { status: 200, message: `${valueOf(manifest, "archive")} is queued for ${section}` };
});
