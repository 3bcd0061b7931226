import { type Status, worstOf } from "../../build2/protocol/status.js";
import type { Report, ReportedBuild } from "../report.js";
import type { Finding } from "./annotations.js";
import { idOfBuild, RERUN_ALL, RERUN_NOTHING } from "./check-id.js";
import { link, quote } from "./markdown.js";

// What the checks on a commit say. Their names are upstream's, because branch protection rules refer to them.

const MAX_FINDINGS = 5;
const MAX_FINDING_LENGTH = 1500;

export interface Check {
  readonly name: string;
  readonly url: string;
  readonly externalId: string;
  readonly status: "queued" | "in_progress" | "completed";
  readonly conclusion?: "success" | "failure" | "cancelled";
  readonly title: string;
  /** Paragraphs of Markdown. */
  readonly summary: readonly string[];
  /** The builds whose first error or warning is shown. */
  readonly explained: readonly ReportedBuild[];
  /** Stands in for the summary in deciding whether the check has changed, so that it is sent less often. */
  readonly progress?: unknown;
}

type Appearance = Pick<Check, "status" | "conclusion" | "title">;

const QUEUED: Appearance = { status: "queued", title: "⚪ QUEUED" };
const BUILDING: Appearance = { status: "in_progress", title: "🟡 BUILDING" };
const IN_PROGRESS: Appearance = { status: "in_progress", title: "🟡 IN PROGRESS" };
const CANCELED: Appearance = { status: "completed", conclusion: "cancelled", title: "⚫ CANCELED" };

function verdict(hasPassed: boolean, status: Status): Appearance {
  const circle = hasPassed ? (status === "warning" ? "🟠" : "🟢") : "🔴";
  const conclusion = hasPassed ? "success" : "failure";
  return { status: "completed", conclusion, title: `${circle} ${status.toUpperCase()}` };
}

export const hasResult = ({ outcome }: ReportedBuild): boolean => outcome === "passed" || outcome === "failed";

/** Makes the function that names a build's check. A name leaves out the package and its configuration if they never vary. */
function namerFor(builds: readonly ReportedBuild[]): (build: ReportedBuild) => string {
  const hasOnePackage = new Set(builds.map(({ name, version }) => `${name}/${version}`)).size === 1;
  const hasOneConfig = builds.every(({ packageConfig }) => packageConfig === "default");
  return (build) =>
    [
      ...(hasOnePackage ? [] : [build.name, build.version]),
      build.targetConfig,
      build.target,
      ...(hasOneConfig ? [] : [build.packageConfig]),
      `${build.toolchainName}-${build.toolchainVersion}`,
    ].join("/");
}

function appearanceOf({ outcome, status = "error" }: ReportedBuild): [Appearance, summary: string] {
  if (outcome === "queued") return [QUEUED, "The build is waiting for an agent."];
  if (outcome === "building") return [BUILDING, "The build is running."];
  if (outcome === "canceled") return [CANCELED, "The build was canceled."];
  const how = status === "warning" ? " with warnings" : "";
  return [verdict(outcome === "passed", status), `The build ${outcome}${how}.`];
}

/** A build's check is named after its toolchain, so there is none until an agent has asked for such work. */
export function buildChecks({ builds }: Report): Check[] {
  const nameOf = namerFor(builds);
  return builds
    .filter(({ toolchainName }) => toolchainName !== "")
    .map((build) => {
      const [appearance, sentence] = appearanceOf(build);
      const isBuilt = hasResult(build);
      return {
        ...appearance,
        name: nameOf(build),
        url: build.url,
        externalId: idOfBuild(build),
        summary: [isBuilt ? `${sentence} ${link("Open the log", build.url)}.` : sentence],
        explained: isBuilt && build.status !== "success" ? [build] : [],
      };
    });
}

/** Ends a check whose build is no longer a part of the run. */
export function abandonedCheck({ url }: Report, name: string): Check {
  const summary = ["The build was given up, because the commit's builds were started again or canceled."];
  return { ...CANCELED, name, url, externalId: RERUN_ALL, summary, explained: [] };
}

function statistics({ builds }: Report): string {
  const counts = (["queued", "building", "canceled", "failed", "passed"] as const).flatMap((outcome) => {
    const those = builds.filter((build) => build.outcome === outcome);
    const warned = those.filter((build) => hasResult(build) && build.status === "warning").length;
    const note = warned > 0 ? ` (${warned} with warnings)` : "";
    return those.length > 0 ? `${those.length} ${outcome === "passed" ? "succeeded" : outcome}${note}` : [];
  });
  return `${[...counts, `${builds.length} total`].join(", ")}.`;
}

function overallAppearance({ state, builds }: Report): Appearance {
  if (state === "loading" || state === "building") return IN_PROGRESS;
  if (state === "canceled") return CANCELED;
  const deciding = builds.filter(({ outcome }) => outcome === state);
  return verdict(state === "passed", worstOf(deciding.flatMap(({ status }) => status ?? [])) ?? "error");
}

export interface ConclusionStyle {
  readonly appName: string;
  /** Why the builds have no checks of their own, if they have none. */
  readonly aggregateBecause: string | undefined;
  /** How many calls can be spent on showing progress. */
  readonly updates: number;
}

/** The check that stands for the whole commit. */
export function conclusionCheck(report: Report, { appName, aggregateBecause, updates }: ConclusionStyle): Check {
  const { builds, reason, url } = report;
  const appearance = overallAppearance(report);
  const isFinal = appearance.status === "completed";
  const failed = builds.filter(({ outcome }) => outcome === "failed");
  const query = new URLSearchParams({ "repo-id": report.repository.id, "head-sha": report.commit, reason: "" });
  const summary = [
    report.state === "loading" && "The commit's packages are being read.",
    builds.length > 0 && statistics(report),
    reason !== undefined && quote(reason),
    aggregateBecause !== undefined && `The builds have no checks of their own, because ${aggregateBecause}.`,
    `${link("All builds", url)} · ${link("Force rebuild", `${report.site}?ci-github=rerequest&${query}`)}`,
  ].filter((paragraph) => paragraph !== false);

  // Each build starts and ends. If there are fewer calls than that, the counts are updated in even steps.
  const step = Math.floor((builds.filter(hasResult).length * updates) / builds.length);
  const isThrottled = !isFinal && updates < 2 * builds.length;
  return {
    ...appearance,
    name: `CONCLUSION (${appName})`,
    url,
    externalId: failed.length > 0 && aggregateBecause === undefined ? RERUN_NOTHING : RERUN_ALL,
    summary,
    explained: isFinal ? failed.slice(0, MAX_FINDINGS) : [],
    progress: isThrottled ? [builds.length, aggregateBecause, reason, step] : undefined,
  };
}

/** The Markdown of a check's summary. */
export function summaryOf(check: Check, findings: readonly Finding[], { builds }: Report): string {
  const nameOf = namerFor(builds);
  const explanations = findings.flatMap(({ build, problem }) => {
    const heading = nameOf(build) === check.name ? "" : `${nameOf(build)}\n`;
    return [`${link(`First ${problem.severity}`, problem.url)}:`, quote(heading + problem.text, MAX_FINDING_LENGTH)];
  });
  return [...check.summary, ...explanations].join("\n\n");
}
