#!/usr/bin/env node
// A CI handler: refuses interactive requests, and says what it has queued.
import { runHandler, valueOf, valuesOf } from "brep-ts";

await runHandler(({ manifest }) => {
  if (valueOf(manifest, "interactive")) return { status: 422, message: "interactive builds are not offered" };
  const packages = valuesOf(manifest, "package").join(", ") || "all packages";
  return { status: 200, message: `CI request is queued: ${packages}` };
});
