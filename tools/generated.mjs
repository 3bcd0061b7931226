// The files that are made from the source. `npm run generate` writes them, and a test checks that they are current.
import fs from "node:fs";
import path from "node:path";
import { fileURLToPath } from "node:url";
import { ignoredOptions } from "../dist/config/options/ignored.js";
import { SECTIONS } from "../dist/config/table.js";
import { COMPANION_FILES, configTemplate } from "../dist/config/template.js";

const PROJECT = path.resolve(import.meta.dirname, "..");
const REFERENCE = "docs/configuration.md";
const MARK = "<!-- The rest is made from the option table by `npm run generate`. -->\n";

const cell = (text) => text.replaceAll("|", "\\|");
const table = (heads, rows) =>
  [heads, heads.map(() => "---"), ...rows].map((row) => `| ${row.map(cell).join(" | ")} |\n`).join("");

function optionRow([name, { placeholder, shape, shownDefault, summary }]) {
  return [
    `\`${name} ${placeholder}\`${shape === "single" ? "" : " …"}`,
    shownDefault ? `\`${shownDefault}\`` : "",
    summary,
  ];
}

function ignoredRows() {
  const names = new Map();
  for (const [name, { summary }] of Object.entries(ignoredOptions))
    names.set(summary, [...(names.get(summary) ?? []), `\`${name}\``]);
  return [...names].map(([why, all]) => [all.join(", "), `${why[0].toUpperCase()}${why.slice(1)}.`]);
}

function reference() {
  const [introduction] = fs.readFileSync(path.join(PROJECT, REFERENCE), "utf8").split(MARK);
  const sections = Object.entries(SECTIONS).map(
    ([title, options]) =>
      `\n## ${title}\n\n${table(["Option", "Default", "Meaning"], Object.entries(options).map(optionRow))}`,
  );
  const ignored = `\n## Ignored\n\nEach of these upstream options gets one warning.\n\n${table(["Options", "Why"], ignoredRows())}`;
  return introduction + MARK + sections.join("") + ignored;
}

export const generatedFiles = () => ({
  "etc/brep.conf": configTemplate("../var"),
  ...Object.fromEntries(Object.entries(COMPANION_FILES).map(([name, text]) => [`etc/${name}`, text])),
  [REFERENCE]: reference(),
});

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  for (const [name, text] of Object.entries(generatedFiles())) fs.writeFileSync(path.join(PROJECT, name), text);
}
