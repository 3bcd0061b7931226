import { type Commented, mergeComment } from "../../manifest/comment.js";
import type { Manifest } from "../../manifest/manifest.js";
import { configValues, emailValues, selectionValues } from "../build-settings.js";
import { asAlternatives, formatAlternatives, formatTest } from "./dependencies.js";
import type { Buildfiles, PackageManifest, PackageText } from "./model.js";

/** Serializes a package manifest to normalized name-value pairs, in the order in which bpkg writes them. */
export function packageValues(manifest: PackageManifest): Manifest {
  const licenses = manifest.licenses.map(({ names, comment }) => ({ value: names.join(", "), comment }));
  return [
    ...pairs("name", manifest.name),
    ...pairs("version", manifest.version.text),
    ...pairs("upstream-version", manifest.upstreamVersion),
    ...pairs("type", manifest.type),
    ...pairs("language", manifest.languages),
    ...pairs("project", manifest.project),
    ...pairs("priority", manifest.priority),
    ...pairs("summary", manifest.summary),
    ...pairs("license", licenses),
    ...pairs("topics", manifest.topics.join(", ") || undefined),
    ...pairs("keywords", manifest.keywords.join(" ") || undefined),
    ...textValues("description", manifest.description ? [manifest.description] : []),
    ...textValues("package-description", manifest.packageDescription ? [manifest.packageDescription] : []),
    ...textValues("changes", manifest.changes),
    ...pairs("url", manifest.url),
    ...pairs("doc-url", manifest.docUrl),
    ...pairs("src-url", manifest.srcUrl),
    ...pairs("package-url", manifest.packageUrl),
    ...pairs("email", manifest.email),
    ...pairs("package-email", manifest.packageEmail),
    ...emailValues(manifest.common),
    ...pairs("depends", manifest.depends.map(formatAlternatives)),
    ...pairs("constrains", manifest.constrains.map(asAlternatives).map(formatAlternatives)),
    ...pairs("requires", manifest.requires.map(formatAlternatives)),
    ...manifest.tests.flatMap((test) => pairs(test.kind, formatTest(test))),
    ...selectionValues(manifest.common),
    ...manifest.configs.flatMap(configValues),
    ...buildfileValues(manifest.buildfiles),
    ...manifest.distribution,
    ...pairs("location", manifest.location),
    ...pairs("sha256sum", manifest.sha256sum),
  ];
}

type Value = string | Commented;

function pairs(name: string, values: Value | readonly Value[] | undefined): Manifest {
  return [values ?? []].flat().map((value) => [name, typeof value === "string" ? value : mergeComment(value)]);
}

function textValues(name: string, texts: readonly PackageText[]): Manifest {
  const own = texts.flatMap(({ text, file }) =>
    file ? pairs(`${name}-file`, { value: file.path, comment: file.comment }) : pairs(name, text),
  );
  return [...own, ...pairs(`${name}-type`, texts[0]?.type)];
}

function buildfileValues({ naming = "build", bootstrap, root, others, references }: Buildfiles): Manifest {
  return [
    ...pairs(`bootstrap-${naming}`, bootstrap),
    ...pairs(`root-${naming}`, root),
    ...others.flatMap(({ name, text }) => pairs(`${name}-${naming}`, text)),
    ...references.flatMap(({ name }) => pairs("build-file", `${name}.${naming}`)),
  ];
}
