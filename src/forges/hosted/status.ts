import type { Report, ReportedBuild } from "../report.js";

/** The name of the commit status. Operators' rules for protected branches depend on it. */
export const STATUS_NAME = "brep";

/** GitLab refuses a longer description. */
const MAX_DESCRIPTION = 255;

const builds = (count: number): string => `${count} build${count === 1 ? "" : "s"}`;

/** Picks the build that failed first, so that later failures do not change the link. */
function firstFailure(report: Report): ReportedBuild | undefined {
  if (report.state === "canceled") return undefined;
  return report.builds.filter(({ outcome }) => outcome === "failed").sort((a, b) => a.changedAt - b.changedAt)[0];
}

/** It does not count finished builds while others run, because Gitea keeps every status that it is sent. */
function headline({ state, reason, builds: all }: Report, failure: ReportedBuild | undefined): string {
  const because = (text: string): string => (reason ? `${text}: ${reason}` : text);
  const total = builds(all.length);
  if (state === "loading") return because("Reading the repository");
  if (state === "canceled") return because("Canceled");
  if (state === "building") return failure ? "Still building, with a failure" : because(`Waiting for ${total}`);
  if (state === "failed") {
    const failed = all.filter(({ outcome }) => outcome === "failed").length;
    return failure ? `${failed} of ${total} failed` : because("Failed");
  }
  const warned = all.filter(({ status }) => status === "warning").length;
  return because(`${total} passed${warned > 0 ? `, ${warned} with warnings` : ""}`);
}

function oneShortLine(text: string): string {
  const characters = [...text.replace(/[\s\p{Cc}]+/gu, " ").trim()];
  return characters.length > MAX_DESCRIPTION
    ? `${characters.slice(0, MAX_DESCRIPTION - 1).join("")}…`
    : characters.join("");
}

/** A text that changes whenever `describeStatus` would give another result. Making it reads no log. */
export function statusKey(report: Report): string {
  const failure = firstFailure(report);
  return JSON.stringify([report.attempt, report.url, headline(report, failure), failure?.url, failure?.changedAt]);
}

/** Sums a run up in one line, with a link to its first error or else to its page. */
export async function describeStatus(report: Report): Promise<{ description: string; url: string }> {
  const failure = firstFailure(report);
  const text = headline(report, failure);
  if (!failure) return { description: oneShortLine(text), url: report.url };
  const problem = await report.problemOf(failure);
  const cause = `${failure.name} on ${failure.targetConfig}: ${problem?.text ?? failure.status}`;
  return { description: oneShortLine(`${text}. ${cause}`), url: problem?.url ?? failure.url };
}
