import fs from "node:fs";
import path from "node:path";
import { expect, test } from "vitest";
import { generatedFiles } from "../../tools/generated.mjs";
import { brep, PROJECT } from "../support/brep.js";

const read = (name) => fs.readFileSync(path.join(PROJECT, name), "utf8");

const filesIn = (folder, extension) =>
  fs
    .readdirSync(path.join(PROJECT, folder), { recursive: true })
    .flatMap((name) => (name.endsWith(extension) ? path.join(folder, name) : []));

test("a folder imports only from the rows below its own in the architecture page", () => {
  const rows = [...read("docs/contributors/architecture.md").matchAll(/^\| (\d+) \| `([\w-]+)` \|/gm)];
  const rowOf = new Map(rows.map(([, row, folder]) => [folder, Number(row)]));
  const folderOf = (file) => file.split("/")[1];
  const sources = filesIn("src", ".ts").filter((file) => file !== "src/index.ts");
  expect([...new Set(sources.map(folderOf))].sort()).toEqual([...rowOf.keys()].sort());

  const upward = sources.flatMap((file) =>
    [...read(file).matchAll(/(?:from |import ?\(?)"(\.[^"]+)"/g)]
      .map(([, target]) => folderOf(path.join(path.dirname(file), target)))
      .filter((folder) => folder !== folderOf(file) && !(rowOf.get(folder) > rowOf.get(folderOf(file))))
      .map((folder) => `${file} imports ${folder}`),
  );
  expect([...new Set(upward)]).toEqual([]);
});

test("the generated files are current; if not, `npm run generate`", () => {
  for (const [name, text] of Object.entries(generatedFiles())) expect(read(name), name).toBe(text);
});

test("the package exports the manifest functions and the handler helper, and nothing else", async () => {
  expect(Object.keys(await import("../../dist/index.js")).sort()).toEqual([
    "ManifestError",
    "parseManifest",
    "parseManifestList",
    "runHandler",
    "serializeManifest",
    "serializeManifestList",
    "valueOf",
    "valuesOf",
  ]);
});

test("links between the docs lead somewhere, and the README lists every page", () => {
  const pages = filesIn("docs", ".md");
  const targetsOf = (page) =>
    [...read(page).matchAll(/]\((?!\w+:|#)([^)#]+)/g)].map(([, target]) => path.join(path.dirname(page), target));
  const broken = ["README.md", "CONTRIBUTING.md", ...pages]
    .flatMap(targetsOf)
    .filter((target) => !fs.existsSync(path.join(PROJECT, target)));
  expect(broken).toEqual([]);
  expect(targetsOf("README.md")).toEqual(expect.arrayContaining(pages));
});

test("the lock file names no registry", () => {
  expect(read("package-lock.json")).not.toMatch(/"resolved": "http/);
});

test("the source imports only declared dependencies, and only the files that they export by name", () => {
  const { dependencies } = JSON.parse(read("package.json"));
  const isPublic = (specifier) => {
    const [, name, file] = /^((?:@[^/]+\/)?[^/]+)(.*)$/.exec(specifier);
    const exportsOf = () => JSON.parse(read(`node_modules/${name}/package.json`)).exports ?? {};
    return name in dependencies && (file === "" || `.${file}` in exportsOf());
  };
  const imported = filesIn("src", ".ts").flatMap((file) =>
    [...read(file).matchAll(/^(?:import|})[^"\n]*"(?!\.|node:)([^"]+)";$/gm)].map(([, specifier]) => specifier),
  );
  expect(imported).toContain("express");
  expect([...new Set(imported)].filter((specifier) => !isPublic(specifier))).toEqual([]);
});

test("brep lists every command that has a file", async () => {
  const { stdout } = await brep(["--help"]);
  const listed = [...stdout.split("Commands:")[1].matchAll(/^ {2}([a-z]+)/gm)].map(([, name]) => name);
  const files = filesIn("src/cli/commands", ".ts").map((file) => path.basename(file, ".ts"));
  expect(listed).toEqual([...files.sort(), "help"]);
});
