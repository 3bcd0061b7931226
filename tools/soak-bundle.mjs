// Packs the built `brep` command into one script with a V8 code cache. Loading modules takes most of a server's start,
// and the soak starts a server for every kill.
import fs from "node:fs";
import path from "node:path";
import { pathToFileURL } from "node:url";
import { build } from "rolldown";

const DIST = path.resolve(import.meta.dirname, "../dist");
const MAIN = path.join(DIST, "cli/main.js");
const READER = path.join(DIST, "platform/db/sqlite-reader-main.js");

/** A server that stops cleanly writes the cache, which then holds every function that has run so far. */
const LOADER = `
const fs = require("node:fs");
const [filename, cache] = [__dirname + "/bundle.cjs", __dirname + "/bundle.cache"];
const cachedData = fs.existsSync(cache) ? fs.readFileSync(cache) : undefined;
const script = new (require("node:vm").Script)(fs.readFileSync(filename, "latin1"), { filename, cachedData });
process.on("exit", () => {
  if (process.argv[2] !== "serve") return;
  fs.writeFileSync(cache + process.pid, script.createCachedData());
  fs.renameSync(cache + process.pid, cache);
});
script.runInThisContext()(require, {});
`;

/** Makes a module find its files from its own place. A script has no top-level await, so the entry gets a function. */
function adapt(code, file, reader) {
  const urlOf = (name) => JSON.stringify(pathToFileURL(name).href);
  const located = code
    .replace(`"${path.basename(READER)}"`, urlOf(reader))
    .replaceAll("import.meta.url", urlOf(file))
    .replace(/import\.meta\.resolve\("([^"]+)"\)/g, (_, name) => JSON.stringify(import.meta.resolve(name)));
  if (file !== MAIN) return located === code ? undefined : located;
  const body = located.indexOf("\n", located.lastIndexOf("\nimport ") + 1);
  return `${located.slice(located.indexOf("\n"), body)}\n(async () => {${located.slice(body)}\n})();`;
}

/** Resolves to the file that stands in for `dist/cli/main.js`. */
export async function bundleBrep(directory) {
  const reader = path.join(directory, "reader.cjs");
  async function bundle(input) {
    const { output } = await build({
      input,
      write: false,
      platform: "node",
      external: ["libsql", "pg-native"],
      plugins: [{ name: "adapt", transform: (code, file) => adapt(code, file, reader) }],
      output: { format: "cjs", codeSplitting: false, dynamicImportInCjs: false, minify: true, keepNames: true },
    });
    // V8 reads a script that is all ASCII faster.
    return output[0].code.replace(/[^\0-\x7f]/g, (each) => `\\u${each.charCodeAt(0).toString(16).padStart(4, "0")}`);
  }
  fs.symlinkSync(path.join(DIST, "../node_modules"), path.join(directory, "node_modules"));
  fs.writeFileSync(reader, await bundle(READER));
  fs.writeFileSync(path.join(directory, "bundle.cjs"), `(function (require, exports) {${await bundle(MAIN)}\n})`);
  fs.writeFileSync(path.join(directory, "main.cjs"), LOADER);
  return path.join(directory, "main.cjs");
}
