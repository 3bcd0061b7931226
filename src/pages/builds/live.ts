import type { LiveOutput } from "../../builds/logs/live.js";
import { buildApiUrl, logUrl } from "../../builds/urls.js";
import { isoTime } from "../../manifest/time.js";
import { Refusal } from "../../platform/errors/refusal.js";
import type { PageRequest } from "../page-request.js";
import { sendPage } from "../render.js";
import { buildKeyOf, buildsOf, describeBuild } from "./data.js";

function describeOutput({ startedAt, current, pieces, hasMore }: LiveOutput) {
  return { started: isoTime(startedAt), ...current, pieces, more: hasMore };
}

/** The output of a running build after the position that `after` gives, or else its newest output. */
export async function liveData(request: PageRequest) {
  const after = request.parameter("after");
  if (after !== undefined && !/^\d{1,15}$/.test(after)) {
    throw new Refusal(400, "invalid parameter after: expected the position of a piece, or 0");
  }
  const { queries } = await buildsOf(request);
  const output = await queries.live(buildKeyOf(request), after === undefined ? undefined : Number(after));
  if (!output) throw new Refusal(404, "the build is not running");
  return describeOutput(output);
}

/** Shows a running build. Once that has ended, the same address leads to its log, or to its package if it has none. */
export async function sendLivePage(request: PageRequest): Promise<void> {
  const { links, exchange } = request;
  const { queries } = await buildsOf(request);
  const key = buildKeyOf(request);
  const output = await queries.live(key);
  const build = await queries.build(key).catch((error) => {
    if (!(error instanceof Refusal)) throw error;
  });
  if (!output || !build) {
    return exchange.response.redirect(build?.result ? logUrl(links.root, key) : links.path(key.name, key.version));
  }
  const source = `${buildApiUrl(links.root, build)}/live`;
  return sendPage(request, {
    template: "builds/live",
    title: `${build.name} ${build.version} on ${build.targetConfig}: building`,
    section: "builds",
    json: source,
    data: { build: describeBuild(build, links), output: describeOutput(output), source },
  });
}
