import { execaSync } from "execa";

// Small C++ packages that both shipped recipes can build.

export function manifest(name, version = "1.0.0", ...values) {
  return [": 1", `name: ${name}`, `version: ${version}`, `summary: ${name}`, "license: MIT", ...values, ""].join("\n");
}

/** Moves files into a directory. */
export const under = (directory, files) =>
  Object.fromEntries(Object.entries(files).map(([name, content]) => [`${directory}/${name}`, content]));

/** A package with nothing but what a repository demands. */
export const barePackage = (name, version = "1.0.0", ...values) => ({
  manifest: manifest(name, version, ...values),
  "build/bootstrap.build": `project = ${name}\nusing version\nusing config\nusing test\nusing install\nusing dist\n`,
});

const ROOT_BUILD = "using cxx\nhxx{*}: extension = hxx\ncxx{*}: extension = cxx\n";

/** `libanswer`, whose function `answer` returns `value`. */
export const library = (version = "1.0.0", value = "42") => ({
  ...barePackage("libanswer", version),
  "answer.hxx": "int answer ();\n",
  "answer.cxx": `#include "answer.hxx"\nint answer () { return ${value}; }\n`,
  "build/root.build": ROOT_BUILD,
  "build/export.build": "$out_root/\n{\n  include ./\n}\nexport $out_root/$import.target\n",
  buildfile:
    './: lib{answer} manifest\nlib{answer}: {hxx cxx}{answer}\nlib{answer}: cxx.export.poptions = "-I$src_root"\n',
  Makefile: `\
libanswer.a: answer.cxx
\t$(CXX) $(CXXFLAGS) -c $<
\tar rcs $@ answer.o
install: libanswer.a
\tinstall -D -m 644 libanswer.a $(PREFIX)/lib/libanswer.a
\tinstall -D -m 644 answer.hxx $(PREFIX)/include/answer.hxx
`,
});

/** `ask`, a program that prints the library's answer. Its test passes unless that is 0. */
export const program = (version = "1.0.0", ...values) => ({
  ...barePackage("ask", version, "depends: * build2 >= 0.16.0", "depends: libanswer ^1.0.0", ...values),
  "ask.cxx":
    '#include <cstdio>\n#include <answer.hxx>\nint main () { std::printf ("answer: %d\\n", answer ()); return !answer (); }\n',
  "build/root.build": ROOT_BUILD,
  buildfile:
    "import libs = libanswer%lib{answer}\n./: exe{ask} manifest\nexe{ask}: cxx{ask} $libs\nexe{ask}: test = true\n",
  Makefile: `\
ask: ask.cxx
\t$(CXX) $(CXXFLAGS) -o $@ $< -lanswer
check: ask
\t./ask
install: ask
\tinstall -D ask $(PREFIX)/bin/ask
`,
});

/** A recipe that runs each package's own `OPERATION.sh`, where it has one. */
export const SCRIPT_RECIPE = ["update", "test", "install"]
  .map(
    (operation) => `\
[[step]]
id = "script.${operation}"
operation = "${operation}"
arguments = ["target-config", "package-variables"]
run = 'if [ -f "$BREP_SOURCE/${operation}.sh" ]; then . "$BREP_SOURCE/${operation}.sh"; fi'
`,
  )
  .concat('[[step]]\nid = "bbot.bindist.upload"\noperation = "install"\nenabled = false\nrun = "true"\n')
  .join("");

export function git(cwd, ...args) {
  const settings = [
    "user.name=Test",
    "user.email=test@example.org",
    "commit.gpgsign=false",
    "protocol.file.allow=always",
  ];
  return execaSync("git", [...settings.flatMap((setting) => ["-c", setting]), ...args], { cwd }).stdout;
}

/** Commits everything, making the repository if need be. Returns the commit's id. */
export function commitAll(directory) {
  git(directory, "init", "--quiet", "--initial-branch=main");
  git(directory, "add", "--all");
  git(directory, "commit", "--quiet", "--allow-empty", "--message=Change");
  return git(directory, "rev-parse", "HEAD");
}
