import path from "node:path";
import type { ReportedBuild, ReportedProblem } from "../report.js";

export interface Annotation {
  readonly path: string;
  readonly start_line: number;
  readonly end_line: number;
  readonly annotation_level: "failure" | "warning";
  readonly message: string;
}

/** The line that explains why a build failed or warned. */
export interface Finding {
  readonly build: ReportedBuild;
  readonly problem: ReportedProblem;
}

const endsWithPath = (whole: string, end: string): boolean => `/${whole}`.endsWith(`/${end}`);

/** Finds which of a commit's files a log means. A log's paths depend on where the agent has put the sources. */
function fileMeant(printed: string, packageName: string, files: readonly string[]): string | undefined {
  const file = path.posix.normalize(printed.replaceAll("\\", "/"));
  if (file.startsWith("/usr/")) return undefined;
  // bpkg puts a package into a directory NAME-VERSION, whatever its directory in the repository is.
  const [, owner, relative = file] = /^(?:.*\/)?([^/]+?)-\d+\.\d+\.\d[^/]*\/(.+)$/.exec(file) ?? [];
  // Any other path may lead through a checkout of the whole repository.
  const [longest] = files.filter((each) => endsWithPath(file, each)).sort((a, b) => b.length - a.length);
  if (longest && (!owner || longest.length > relative.length)) return longest;

  const holders = files.filter((each) => endsWithPath(each, relative));
  const inNamedDirectory = holders.find((each) => endsWithPath(each, `${owner ?? packageName}/${relative}`));
  if (inNamedDirectory || (owner && owner !== packageName)) return inNamedDirectory;
  return holders.length === 1 ? holders[0] : holders.find((each) => each === relative);
}

/** Makes an annotation for each different finding that is in one of the commit's `files`. */
export function annotationsOf(findings: readonly Finding[], files: readonly string[]): Annotation[] {
  const annotations = new Map<string, Annotation>();
  for (const { build, problem } of findings) {
    const { source, text } = problem;
    const file = source && source.line > 0 && fileMeant(source.file, build.name, files);
    if (!file || annotations.has(`${file}:${source.line}`)) continue;
    annotations.set(`${file}:${source.line}`, {
      path: file,
      start_line: source.line,
      end_line: source.line,
      annotation_level: build.outcome === "failed" ? "failure" : "warning",
      message: text.replace(source.file, () => file),
    });
  }
  return [...annotations.values()];
}
