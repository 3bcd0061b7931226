import { expect } from "vitest";
import { PUBLISH, packageOf, submit } from "../repository/support.js";
import { startSite } from "../support/site.js";
import { barePackage, under } from "./packages.js";

// Small build2 packages for the tests that need the real tools. They are in C, which compiles fastest.

const EXPORT = "$out_root/\n{\n  include ./\n}\nexport $out_root/$import.target\n";
const CONTACTS = ["email: maintainer@example.org", "url: https://example.org"];

export const cPackage = (name, values, files, version = "1.0.0") => ({
  ...barePackage(name, version, ...CONTACTS, ...values),
  "build/root.build": "using c\n",
  "build/export.build": EXPORT,
  ...files,
});

/** A program that prints where the library's header, and so the library, was found. */
const probe = (label) => ({
  "probe.c": `#include <stdio.h>\n#include <greet.h>\nint main () { printf ("${label}: %s %s\\n", greeting (), header ()); }\n`,
  buildfile:
    "import libs = libgreet%lib{greet}\nexe{probe}: c{probe} $libs\nexe{probe}: test = true\nexe{probe}: install = false\n",
});

/** `libgreet`, with a `tests/` subproject. Unless `installsHeader`, its installation is of no use. */
export const greetLibrary = (values = [], { installsHeader = true, version = "1.0.0" } = {}) =>
  cPackage(
    "libgreet",
    values,
    {
      "greet.h": "const char* greeting (void);\nstatic inline const char* header (void) { return __FILE__; }\n",
      "greet.c": '#include "greet.h"\nconst char* greeting (void) { return "hello"; }\n',
      buildfile: `./: lib{greet} tests/ manifest
lib{greet}: {h c}{greet}
lib{greet}: c.export.poptions = "-I$src_root"
lib{greet}: bin.lib.version = @-1.0
h{*}: install = ${installsHeader ? "include/" : "false"}
tests/: install = false
`,
      ...under("tests", {
        "build/bootstrap.build": "project =\nusing config\nusing test\n",
        "build/root.build": "using c\n",
        ...probe("subproject"),
      }),
    },
    version,
  );

export const greetTests = (name = "libgreet-tests", version = "1.0.0") => cPackage(name, [], probe(name), version);

/** `gen`, a tool that prints a C expression. It says so if it was compiled with `-DWORD`. */
export const generator = (values = [], version = "1.0.0") =>
  cPackage(
    "gen",
    ["requires: host", ...values],
    {
      "gen.c": `#include <stdio.h>
#ifdef WORD
int main () { puts ("\\"with the word\\""); }
#else
int main () { puts ("\\"generated\\""); }
#endif
`,
      buildfile: "./: exe{gen} manifest\nexe{gen}: c{gen}\n",
    },
    version,
  );

/** A program that prints what `gen` generated and, if it uses libgreet, the greeting before that. */
export const generated = (name, values, { greets = false, version = "1.0.0" } = {}) =>
  cPackage(
    name,
    values,
    {
      "main.c": `#include <stdio.h>
${greets ? "#include <greet.h>" : `#define greeting() "${name}"`}
int main () { printf ("%s: %s\\n", greeting (),
#include <text.h>
); }
`,
      buildfile: `import gen = gen%exe{gen}
${greets ? "import libs = libgreet%lib{greet}" : "libs ="}
./: exe{${name}} manifest
exe{${name}}: c{main} h{text} $libs
exe{${name}}: test = true
c.poptions += "-I$out_base"
h{text}: $gen
{{
  diag gen $>
  $gen >$path($>)
}}
`,
    },
    version,
  );

/** `libbuild2-greet`, a module that sets a variable when a project's `bootstrap.build` loads it. */
export const greetModule = (values) => ({
  ...barePackage("libbuild2-greet", "1.0.0", "requires: bootstrap", ...values),
  "build/root.build": "cxx.std = latest\nusing cxx\ncxx{*}: extension = cxx\n",
  "build/export.build": EXPORT,
  buildfile: `import libs = build2%lib{build2}
./: lib{build2-greet} manifest
lib{build2-greet}: cxx{init} $libs
libs{build2-greet}: bin.lib.load_suffix = "-$build.version.interface"
`,
  "init.cxx": `#include <libbuild2/module.hxx>
#include <libbuild2/scope.hxx>
using namespace build2;
static void boot (scope& root, const location&, module_boot_extra&) { root.assign<string> ("greeting", "from the module"); }
static bool init (scope&, scope&, const location&, bool, bool, module_init_extra&) { return true; }
static const module_functions functions[] = {{"greet", boot, init}, {nullptr, nullptr, nullptr}};
extern "C" const module_functions* build2_greet_load () { return functions; }
`,
});

/** Puts packages, keyed by their names, into one project. */
export const projectOf = (packages) => ({
  ...Object.assign({}, ...Object.entries(packages).map(([name, files]) => under(name, files))),
  "packages.manifest": `: 1\n${Object.keys(packages)
    .map((name) => `location: ${name}/\n`)
    .join(":\n")}`,
  "repositories.manifest": ": 1\n",
});

const VERSIONS = [
  ...["1.0.0", "1.1.0", "1.2.0", "2.0.0"].map((version) => [`libz/${version}`, ""]),
  ["libmid/0.1.0", "depends: * build2 >= 99.0.0"],
  ["libmid/1.0.0", "depends: libz ^1.0.0"],
  ["libmid/1.1.0", "depends: libz ^1.0.0\ndepends: libold ? ($config.libmid.old)"],
  ["libmid/1.2.0", "depends: libz ^2.0.0"],
  ["libold/1.0.0", ""],
];

/** Starts a server with several versions of three libraries, and makes `app`, which cannot use the newest libmid. */
export async function conflictingProject() {
  const site = await startSite(PUBLISH);
  const buildfile = "./: manifest\n";
  for (const [label, lines] of VERSIONS) {
    const [name] = label.split("/");
    const { manifest: _, ...files } = barePackage(name);
    const all = { ...files, buildfile, "build/root.build": `config [bool] config.${name}.old ?= true\n` };
    expect(await submit(site, packageOf(label, lines, all))).toMatchObject({ status: 200 });
  }
  const files = {
    ...barePackage("app", "1.0.0", "depends: libmid", "depends: libz ^1.0.0"),
    buildfile,
    "repositories.manifest": `: 1\n:\nrole: prerequisite\nlocation: ${site.url}1\n`,
  };
  return { site, files };
}

/** Lists the packages that a log says were fetched. */
export const fetchedIn = (log) => [...log.matchAll(/^fetched (\S+) from/gm)].map(([, label]) => label).sort();
