// The time from a CI request to its verdict, for a new project and after a change to one file, against fetching, building
// and testing the project by hand with every core. The agent has its defaults and is idle. Each round has a new
// repository, and the round with the median ratio is given.
//
// The bpkg recipe is measured if bpkg is on PATH. For a project of your own, set BREP_BENCH_PROJECT to a directory that
// holds a package with all its dependencies, and BREP_BENCH_FILE to a C++ file of that package, relative to there.
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { execa } from "execa";
import { findProgram } from "../../dist/platform/process/find-program.js";
import { startCi } from "../support/ci.mjs";
import { timed } from "../support/repository.mjs";

const TARGETS = { cold: 1.15, edit: 0.4 };
const CORES = os.availableParallelism();
const UNITS = Array.from({ length: 4 * CORES }, (_, index) => `unit${index}`);

const unitsIn = (directory, units) =>
  Object.fromEntries(
    units.map((unit) => [
      `${directory}${unit}.cpp`,
      `#include <regex>\nbool ${unit} (const char* s) { return std::regex_match (s, std::regex ("[a-z]+")); }\n`,
    ]),
  );
const MAIN = 'bool unit0 (const char*);\nint main () { return !unit0 ("word"); }\n';
const packageIn = (directory, name, values = "") => ({
  [`${directory}manifest`]: `: 1\nname: ${name}\nversion: 1.0.0\nsummary: A sample\nlicense: MIT\n${values}`,
  [`${directory}build/bootstrap.build`]: `project = ${name}\nusing version\nusing config\nusing test\nusing install\nusing dist\n`,
  [`${directory}build/root.build`]: "using cxx\ncxx{*}: extension = cpp\n",
});

const MAKE_PROJECT = {
  label: "make",
  recipe: "make",
  name: "app",
  edited: "unit1.cpp",
  files: {
    ...packageIn("", "app"),
    ...unitsIn("", UNITS),
    "main.cpp": MAIN,
    Makefile: `app: main.o ${UNITS.map((unit) => `${unit}.o`).join(" ")}\n\t$(CXX) -o $@ $^\ncheck: app\n\t./app\n`,
  },
};

/** A program and the library that it depends on, with half of the files each. */
const BPKG_PROJECT = {
  label: "bpkg",
  recipe: "bpkg",
  name: "app",
  edited: `app/${UNITS.at(-1)}.cpp`,
  files: {
    "packages.manifest": ": 1\nlocation: libwords/\n:\nlocation: app/\n",
    ...packageIn("libwords/", "libwords"),
    ...unitsIn("libwords/", UNITS.slice(0, UNITS.length / 2)),
    "libwords/buildfile": "./: lib{words} manifest\nlib{words}: cxx{*}\n",
    "libwords/build/export.build": "$out_root/\n{\n  include ./\n}\nexport $out_root/$import.target\n",
    ...packageIn("app/", "app", "depends: libwords\n"),
    ...unitsIn("app/", UNITS.slice(UNITS.length / 2)),
    "app/main.cpp": MAIN,
    "app/buildfile":
      "import libs = libwords%lib{words}\n./: exe{app} manifest\nexe{app}: cxx{*} $libs\nexe{app}: test = true\n",
  },
};

const BY_HAND = {
  make: `git clone -q "$URL" . && make -j${CORES} && make check`,
  bpkg: 'bpkg create cc config.cxx=g++ && bpkg build --yes --sys-no-query "$NAME@$URL#main" && bpkg test "$NAME"',
};

function ownProject(directory, edited) {
  let parent = path.dirname(edited);
  while (parent !== "." && !fs.existsSync(path.join(directory, parent, "manifest"))) parent = path.dirname(parent);
  const [, name] = /^name: *(\S+)/m.exec(fs.readFileSync(path.join(directory, parent, "manifest"), "utf8"));
  return { label: `bpkg, ${name}`, recipe: "bpkg", name, edited, directory, files: {} };
}

async function runRound(ci, project, scratch, round) {
  const { directory, url, commit } = await ci.repository(`project${round}`);
  const filter = (file) => path.basename(file) !== ".git";
  if (project.directory) fs.cpSync(project.directory, directory, { recursive: true, verbatimSymlinks: true, filter });
  const through = (id) => timed(() => ci.build(`${url}#main@${id}`, project.name));
  const first = await commit(project.files);

  const [cwd, home] = ["hand-", "home-"].map((prefix) => fs.mkdtempSync(path.join(scratch, prefix)));
  // bpkg has a cache of its own, which must be empty.
  const options = { cwd, env: { URL: url, NAME: project.name, HOME: home, XDG_CACHE_HOME: home } };
  const hand = await timed(() => execa("sh", ["-c", BY_HAND[project.recipe]], options));
  const cold = await through(first);
  const changed = `${fs.readFileSync(path.join(directory, project.edited), "utf8")}\nint changed_by_benchmark;\n`;
  return { hand, cold, edit: await through(await commit({ [project.edited]: changed })) };
}

async function measure(project, scratch, count) {
  const ci = await startCi(path.join(scratch, project.recipe), project.recipe);
  const rounds = [];
  try {
    for (let round = 0; round < count; round++) rounds.push(await runRound(ci, project, scratch, round));
  } finally {
    await ci.stop();
  }
  return Object.entries({ cold: "a new project", edit: "a change to one file" }).map(([kind, work]) => {
    const middle = rounds.toSorted((a, b) => a[kind] / a.hand - b[kind] / b.hand)[count >> 1];
    const [ours, reference] = [middle[kind] / 1000, middle.hand / 1000];
    const [ratio, target] = [ours / reference, `≤ ${TARGETS[kind]} × by hand`];
    return {
      work: `CI of ${work}, ${project.label}`,
      ours,
      reference,
      unit: "s",
      ratio,
      target,
      met: ratio <= TARGETS[kind],
    };
  });
}

export default async function ({ scratch, quick }) {
  const { BREP_BENCH_PROJECT: own, BREP_BENCH_FILE: file } = process.env;
  if (own && !file) throw new Error("BREP_BENCH_PROJECT needs BREP_BENCH_FILE");
  const projects = own ? [ownProject(own, file)] : [MAKE_PROJECT, ...(findProgram("bpkg") ? [BPKG_PROJECT] : [])];
  const rows = [];
  for (const project of projects) rows.push(...(await measure(project, scratch, quick ? 1 : 3)));
  return rows;
}
