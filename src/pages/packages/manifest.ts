import { satisfies } from "../../build2/constraint.js";
import { asAlternatives } from "../../build2/package/dependencies.js";
import type { Alternatives, Dependency, PackageManifest, PackageText } from "../../build2/package/model.js";
import type { Version } from "../../build2/version.js";
import { manifestOf, type Release } from "../../repository/release.js";
import type { Links } from "../links.js";

/** The packages that a dependency can link to. */
export interface KnownPackages {
  /** Returns a package's versions, newest first. */
  versions(name: string): readonly { readonly name: string; readonly version: Version }[];
}

const NO_PACKAGES: KnownPackages = { versions: () => [] };

/** Returns the fields of a package that lists show. */
function outlineOf({ name, version, project, summary, licenses, topics }: PackageManifest) {
  const license = licenses.map(({ names }) => names.join(" AND ")).join(" OR ");
  return { name, version: version.text, project: project ?? name, summary, license, topics };
}

/** Links a dependency to its package and to the newest version that satisfies it, if this repository has them. */
function describeDependency({ name, constraint }: Dependency, known: KnownPackages, links: Links) {
  const versions = known.versions(name);
  const match = constraint && versions.find(({ version }) => satisfies(version, constraint));
  return {
    name,
    constraint: constraint?.text,
    link: versions[0] && links.path(versions[0].name),
    versionLink: match && links.path(match.name, match.version.text),
  };
}

function describeAlternatives({ buildtime, alternatives, comment }: Alternatives, known: KnownPackages, links: Links) {
  return {
    buildtime,
    comment,
    alternatives: alternatives.map(({ dependencies, enable }) => ({
      packages: dependencies.map((dependency) => describeDependency(dependency, known, links)),
      condition: enable,
    })),
  };
}

function joinTexts(texts: readonly (PackageText | undefined)[]) {
  const [first] = texts;
  return first && { type: first.type ?? "text/plain", text: texts.map((each) => each?.text).join("\n\n") };
}

export function describeManifest(manifest: PackageManifest, known: KnownPackages, links: Links) {
  const tests = manifest.tests.map(({ kind, buildtime, enable, ...dependency }) => ({
    kind,
    ...describeAlternatives(
      { buildtime, comment: "", alternatives: [{ dependencies: [dependency], enable }] },
      known,
      links,
    ),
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
    depends: manifest.depends.map((each) => describeAlternatives(each, known, links)),
    constrains: manifest.constrains.map((each) => describeAlternatives(asAlternatives(each), known, links)),
    requires: manifest.requires.map((each) => describeAlternatives(each, NO_PACKAGES, links)),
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
