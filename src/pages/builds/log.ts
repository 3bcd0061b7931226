import { pipeline } from "node:stream/promises";
import { excerptOf } from "../../builds/logs/excerpt.js";
import { culpritOf, problemIn, problemOf } from "../../builds/logs/problem.js";
import type { BuildLogs, MachineInfo } from "../../builds/queries/types.js";
import { buildApiUrl, forceUrl, logUrl } from "../../builds/urls.js";
import { hasCode } from "../../fsops/system-error.js";
import { isoTime } from "../../manifest/time.js";
import { preferredFormat, TEXT_TYPE } from "../../platform/http/reply.js";
import { readableText } from "../../platform/log/readable-text.js";
import type { PageRequest } from "../page-request.js";
import { sendPage } from "../render.js";
import { buildKeyOf, buildsOf, describeBuild } from "./data.js";
import { sendLivePage } from "./live.js";

async function logsOf(request: PageRequest) {
  const operation = request.segment("operation") || undefined;
  const logs = await (await buildsOf(request)).queries.logs(buildKeyOf(request), operation);
  const operations = logs.build.result.operations.filter(({ name }) => (operation ?? name) === name);
  return { logs, operation, operations };
}

type RequestedLogs = Awaited<ReturnType<typeof logsOf>>;

/** Formats the header of a plain-text log as upstream brep does, because scripts may parse it. */
function headerOf({ build }: BuildLogs, tenantName: string): string {
  const machine = ({ name, summary }: MachineInfo): string => `${name} -- ${summary}`;
  const facts = [
    ["package", build.name],
    ["version", build.version],
    ["toolchain", `${build.toolchainName}-${build.toolchainVersion}`],
    ["target", build.target],
    ["target config", build.targetConfig],
    ["package config", build.packageConfig],
    ["build machine", machine(build.result.machine)],
    ...build.result.auxiliaryMachines.map((each) => ["auxiliary machine", machine(each)]),
    ["timestamp", isoTime(build.result.finishedAt).replace("T", " ").replace("Z", " UTC")],
  ];
  const lines = facts.map(([label, value]) => `${`${label}:`.padEnd(19)}${value?.replace(/[\r\n]+/g, " ")}\n`);
  return `${build.tenant && `${tenantName}: ${build.tenant}\n\n`}${lines.join("")}\n`;
}

async function sendText(request: PageRequest, { logs, operations }: RequestedLogs): Promise<void> {
  const { response } = request.exchange;
  const isRaw = request.parameter("f") === "raw";
  async function* text(): AsyncGenerator<string | Buffer> {
    yield headerOf(logs, request.config["tenant-name"]);
    yield `${operations.map(({ name, status }) => `${name}: ${status}\n`).join("")}\n`;
    for (const { name } of operations) yield* isRaw ? logs.read(name) : readableText(logs.read(name));
  }
  response.writeHead(200, { "Content-Type": TEXT_TYPE, "Cache-Control": "private, no-cache" });
  if (request.exchange.request.method === "HEAD") return void response.end();
  await pipeline(text, response).catch((error) => {
    if (!hasCode(error, "ERR_STREAM_PREMATURE_CLOSE")) throw error;
  });
}

export async function buildData(request: PageRequest) {
  const { logs } = await logsOf(request);
  return { ...describeBuild(logs.build, request.links), problem: await problemOf(logs) };
}

async function sendHtml(request: PageRequest, requested: RequestedLogs): Promise<void> {
  const { links, parts } = request;
  const { build } = requested.logs;
  const culprit = culpritOf(requested.operations);
  const sections = [];
  for (const operation of requested.operations) {
    const blame = operation.name === culprit?.operation ? culprit : undefined;
    const excerpt = await excerptOf(requested.logs.read(operation.name), blame?.severity);
    const text = `${logUrl(links.root, build, operation.name)}?f=text`;
    sections.push({ ...operation, text, lines: excerpt.lines, problem: blame && problemIn(excerpt, blame) });
  }
  return sendPage(request, {
    template: "builds/log",
    title: `${build.name} ${build.version} on ${build.targetConfig}: ${build.status}`,
    section: "builds",
    json: buildApiUrl(links.root, build),
    data: {
      build: describeBuild(build, links),
      machines: [build.result.machine, ...build.result.auxiliaryMachines],
      sections,
      textLink: `${logUrl(links.root, build, requested.operation)}?f=text`,
      forceLink: forceUrl(links.root, build),
      tokenRequired: parts.access.needsToken("control"),
    },
  });
}

/** Sends a build's log as a page to a browser, and as upstream brep's plain text to any other client. */
export async function sendLog(request: PageRequest): Promise<void> {
  request.exchange.response.vary("Accept");
  const asksForText = ["text", "raw"].includes(request.parameter("f") ?? "");
  const wantsPage = preferredFormat(request.exchange.request) === "html" && !asksForText;
  if (!wantsPage) return sendText(request, await logsOf(request));
  const build = await (await buildsOf(request)).queries.build(buildKeyOf(request));
  return build.result ? sendHtml(request, await logsOf(request)) : sendLivePage(request);
}
