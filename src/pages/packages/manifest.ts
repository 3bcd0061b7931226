import { satisfies } from "../../build2/constraint.js";
import { asAlternatives } from "../../build2/package/dependencies.js";
import type { Alternatives, Dependency, PackageManifest, PackageText } from "../../build2/package/model.js";
import type { Version } from "../../build2/version.js";
import { manifestOf, type Release } from "../../repository/release.js";

/** Finds the links to the package of this name and to its newest version that `fits`, if the site lists them. */
export type KnownPackages = (
  name: string,
  fits: (version: Version) => boolean,
) => { readonly link?: string | undefined; readonly versionLink?: string | undefined };

const NO_PACKAGES: KnownPackages = () => ({});

/** Returns the fields of a package that lists show. */
function outlineOf({ name, version, project, summary, licenses, topics }: PackageManifest) {
  const license = licenses.map(({ names }) => names.join(" AND ")).join(" OR ");
  return { name, version: version.text, project: project ?? name, summary, license, topics };
}

function describeDependency({ name, constraint }: Dependency, known: KnownPackages) {
  const fits = (version: Version): boolean => constraint !== undefined && satisfies(version, constraint);
  return { name, constraint: constraint?.text, ...known(name, fits) };
}

function describeAlternatives({ buildtime, alternatives, comment }: Alternatives, known: KnownPackages) {
  return {
    buildtime,
    comment,
    alternatives: alternatives.map(({ dependencies, enable }) => ({
      packages: dependencies.map((dependency) => describeDependency(dependency, known)),
      condition: enable,
    })),
  };
}

function joinTexts(texts: readonly (PackageText | undefined)[]) {
  const [first] = texts;
  return first && { type: first.type ?? "text/plain", text: texts.map((each) => each?.text).join("\n\n") };
}

export function describeManifest(manifest: PackageManifest, known: KnownPackages) {
  const tests = manifest.tests.map(({ kind, buildtime, enable, ...dependency }) => ({
    kind,
    ...describeAlternatives({ buildtime, comment: "", alternatives: [{ dependencies: [dependency], enable }] }, known),
  }));
  return {
    ...outlineOf(manifest),
    upstreamVersion: manifest.upstreamVersion,
    priority: manifest.priority?.value,
    keywords: manifest.keywords,
    url: manifest.url?.value,
    docUrl: manifest.docUrl?.value,
    srcUrl: manifest.srcUrl?.value,
    packageUrl: manifest.packageUrl?.value,
    email: manifest.email?.value,
    packageEmail: manifest.packageEmail?.value,
    description: joinTexts([manifest.description]),
    packageDescription: joinTexts([manifest.packageDescription]),
    changes: joinTexts(manifest.changes),
    depends: manifest.depends.map((each) => describeAlternatives(each, known)),
    constrains: manifest.constrains.map((each) => describeAlternatives(asAlternatives(each), known)),
    requires: manifest.requires.map((each) => describeAlternatives(each, NO_PACKAGES)),
    tests,
  };
}

export type DescribedManifest = ReturnType<typeof describeManifest>;

type Outline = ReturnType<typeof outlineOf>;

/** Caches each release's outline, so that a list of packages need not parse every manifest and README again. */
export function cachedOutlines(): (release: Release) => Outline {
  const outlines = new WeakMap<Release, Outline>();
  return (release) => {
    const outline = outlines.get(release) ?? outlineOf(manifestOf(release));
    outlines.set(release, outline);
    return outline;
  };
}
