#!/usr/bin/env node
// An upload handler: keeps the upload, and reports its size in a value of its own.
import { stat } from "node:fs/promises";
import path from "node:path";
import { runHandler, valueOf } from "brep-ts";

await runHandler(async ({ directory, manifest }) => {
  const { size } = await stat(path.join(directory, valueOf(manifest, "archive")));
  return {
    status: 200,
    message: `artifacts of ${valueOf(manifest, "name")}/${valueOf(manifest, "version")} are stored`,
    values: [["size", String(size)]],
  };
});
