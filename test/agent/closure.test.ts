import { expect, test } from "vitest";
import { fetchClosure } from "../../src/agent/packages/closure.js";
import { labelOf, reachableFrom, specificationOf } from "../../src/agent/packages/source.js";
import { parseArgumentList } from "../../src/agent/recipe/argument-list.js";
import { parsePackageManifest } from "../../src/build2/package/parse.js";
import { manifest } from "./packages.js";

const LIBRARIES = { "libmid/1.0.0": ["depends: libz ^1.0.0"], "libz/1.3.0": [], "libz/1.2.0": [], "libz/1.1.0": [] };

/** Fetches the first of `packages`. */
function fetchFirst(packages, decide, words = []) {
  const candidates = Object.entries({ ...packages, ...LIBRARIES }).map(([label, values]) => ({
    manifest: parsePackageManifest(manifest(...label.split("/"), ...values)),
    lookUp: async (name) => candidates.filter((each) => each.manifest.name === name),
    place: async () => ({}),
  }));
  const [root] = candidates;
  const named = parseArgumentList(words).packages;
  return fetchClosure({ root, tests: root.manifest.tests, named, preferred: [], decide });
}

async function fetchedLibz(packages, decide, words) {
  return reachableFrom(await fetchFirst(packages, decide, words))
    .map(specificationOf)
    .flatMap((label) => /^libz\/(.*)/.exec(label)?.[1] ?? []);
}

const app = (...values) => ({ "app/1.0.0": ["depends: libmid", ...values] });

test.for([
  { when: "nothing limits it", packages: app(), installed: ["1.3.0"] },
  { when: "an indirect dependent constrains it", packages: app("constrains: libz < 1.3.0"), installed: ["1.2.0"] },
  { when: "it is only constrained", packages: { "app/1.0.0": ["constrains: libz < 1.3.0"] }, installed: [] },
  {
    when: "a package that does not use it constrains it",
    packages: { ...app("depends: libside"), "libside/1.0.0": ["constrains: libz < 1.3.0"] },
    installed: ["1.3.0"],
  },
  {
    when: "two packages constrain it",
    packages: {
      ...app("depends: libside", "constrains: libz < 1.3.0"),
      "libside/1.0.0": ["depends: libmid", "constrains: libz < 1.2.0"],
    },
    installed: ["1.1.0"],
  },
  {
    when: "the tests constrain it",
    packages: { ...app("tests: checks"), "checks/1.0.0": ["constrains: libz == 1.1.0"] },
    installed: ["1.1.0"],
  },
  {
    when: "the constraint has a condition",
    packages: app("constrains: libz < 1.3.0 ? ($old)"),
    installed: ["1.2.0"],
    source: ["1.3.0", "1.2.0"],
  },
  { when: "a conditional one cannot be met", packages: app("constrains: libz < 1.0.0 ? ($old)"), installed: ["1.3.0"] },
  { when: "the configuration limits it", packages: app(), words: ["?libz/1.1.0"], installed: ["1.1.0"] },
  { when: "the system has it", packages: app(), words: ["?sys:libz"], installed: [], source: ["1.3.0"] },
  { when: "the configuration names the package itself", packages: app(), words: ["app"], installed: ["1.3.0"] },
])("the version of a dependency when $when", async ({ packages, words, installed, source = installed }) => {
  expect(await fetchedLibz(packages, true, words)).toEqual(installed);
  expect(await fetchedLibz(packages, false, words)).toEqual(source);
});

test("a constraint that cannot be met names its package", async () => {
  await expect(fetchedLibz(app("constrains: libz >= 2.0.0"), true)).rejects.toThrow(
    /^libmid\/1.0.0 needs libz \^1.0.0, .*app\/1.0.0 allows only libz >= 2.0.0$/,
  );
});

const OLD_LIBZ = {
  "libside/2.0.0": ["depends: libz < 1.3.0"],
  "libside/1.0.0": ["depends: libold"],
  "libold/1.0.0": [],
};

test.for([
  { when: "the newest agree", packages: app(), others: [] },
  { when: "the configuration picks one", packages: app(), words: ["?libz/1.1.0"], others: [] },
  {
    when: "two dependents disagree",
    packages: { ...app("depends: libside"), ...OLD_LIBZ },
    others: ["libold/1.0.0", "libside/1.0.0", "libz/1.1.0"],
  },
  {
    when: "the configuration disagrees with a dependent",
    packages: { "app/1.0.0": ["depends: libside"], ...OLD_LIBZ },
    words: ["?libz/1.3.0"],
    others: ["libold/1.0.0", "libside/1.0.0", "libz/1.1.0"],
  },
])("other versions are listed, but not fetched, only if needed: $when", async ({ packages, words, others }) => {
  const root = await fetchFirst(packages, false, words);

  expect(root.otherVersions.map(labelOf).sort()).toEqual(others);
});

test.for([
  ["libz", [], "target"],
  ["gen", ["requires: c++17", "requires: host"], "host"],
  ["libbuild2-gen", ["requires: bootstrap"], "module"],
])("%s with %j is a %s package", async ([name, values, kind]) => {
  expect((await fetchFirst({ [`${name}/9.0.0`]: values }, false)).kind).toBe(kind);
});
