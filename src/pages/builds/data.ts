import type { BuildKey } from "../../build2/protocol/session.js";
import { isAtLeast } from "../../build2/protocol/status.js";
import type { BuildFilter, BuildInfo, BuildQueries, Summary, TenantInfo } from "../../builds/queries/types.js";
import { livePageUrl, logUrl } from "../../builds/urls.js";
import { isoTime } from "../../manifest/time.js";
import { Refusal } from "../../platform/errors/refusal.js";
import type { Links } from "../links.js";
import type { PageRequest } from "../page-request.js";
import { listHead, windowOf } from "../paging.js";
import { filterLink, filterOf } from "./filter.js";

// These functions gather the data of the build pages. `/-/api/` serves the same data as JSON.

export async function buildsOf({ config, parts, links }: PageRequest) {
  const builds = await parts.builds();
  if (builds) return builds;
  if (links.tenant) throw unknownTenant(config["tenant-name"], links.tenant);
  throw new Refusal(501, "building is not turned on: the configuration has no build-config");
}

const unknownTenant = (noun: string, id: string): Refusal =>
  new Refusal(404, `${noun} ${id} not found; it may have expired`);

/** Returns the build queries and the tenant that the URL names. An unknown tenant is refused with 404. */
export async function queriesOf(
  request: PageRequest,
): Promise<{ queries: BuildQueries; tenant: TenantInfo | undefined }> {
  const { queries } = await buildsOf(request);
  const id = request.links.tenant;
  const tenant = id ? await queries.tenant(id) : undefined;
  if (id && !tenant) {
    // A forge links to a request's page from the start, and has little room for the reason why loading failed.
    const reason = await (await request.parts.forges())?.whyNoTenant(id);
    throw reason === undefined ? unknownTenant(request.config["tenant-name"], id) : new Refusal(404, reason);
  }
  return { queries, tenant };
}

/** The build that the URL's path names. */
export function buildKeyOf(request: PageRequest): BuildKey {
  return {
    tenant: request.links.tenant,
    name: request.segment("name"),
    version: request.segment("version"),
    target: request.segment("target"),
    targetConfig: request.segment("targetConfig"),
    packageConfig: request.segment("packageConfig"),
    toolchainName: request.segment("toolchainName"),
    toolchainVersion: request.segment("toolchainVersion"),
  };
}

export function describeTenant(
  { id, repositoryUrl, commit, createdAt, interactive, archived }: TenantInfo,
  links: Links,
) {
  return {
    id,
    repository: repositoryUrl,
    commit,
    created: isoTime(createdAt),
    interactive,
    archived: archived && { ...archived, at: isoTime(archived.at) },
    link: links.inTenant(id).base,
  };
}

/** Returns the status to show. A rebuild counts as `queued` or `building`, whatever its last result was. */
function statusOf({ state, status, isForced, isArchived }: BuildInfo): string {
  if (state !== "built") return state;
  return isForced && !isArchived ? "queued" : (status ?? state);
}

function describePrevious({ previous }: BuildInfo, links: Links) {
  if (!previous?.status) return undefined;
  const { status, version, isPrivate } = previous;
  return {
    status,
    version,
    passed: !isAtLeast(status, "error"),
    log: isPrivate ? undefined : logUrl(links.root, previous),
  };
}

export function describeBuild(build: BuildInfo, links: Links) {
  const { tenant, name, version, target, targetConfig, packageConfig, toolchainName, toolchainVersion, result } = build;
  return {
    tenant,
    name,
    version,
    target,
    targetConfig,
    packageConfig,
    toolchain: toolchainName ? { name: toolchainName, version: toolchainVersion } : undefined,
    status: statusOf(build),
    forced: build.isForced,
    archived: build.isArchived,
    changed: isoTime(build.changedAt),
    machine: build.machine,
    login: build.login,
    live: build.state === "building" ? livePageUrl(links.root, build) : undefined,
    result: result && {
      status: build.status,
      finished: isoTime(result.finishedAt),
      seconds: Math.round(result.duration / 1000),
      log: logUrl(links.root, build),
      previous: describePrevious(build, links),
      operations: result.operations.map((operation) => ({
        ...operation,
        log: logUrl(links.root, build, operation.name),
      })),
    },
  };
}

/** Sums up many builds in one status. If any was canceled, the whole does not count as a success. */
function overallStatus({ counts, total, isFinished, worst }: Summary): string {
  if (total === 0) return "none";
  if (!isFinished) return counts.queued === total ? "queued" : "building";
  if (worst && isAtLeast(worst, "error")) return worst;
  return counts.canceled > 0 || !worst ? "canceled" : worst;
}

export async function summaryOf(queries: BuildQueries, filter: BuildFilter, links: Links) {
  const { result: _, ...scope } = filter;
  const summary = await queries.summary(scope);
  const { counts, total, isFinished, notes } = summary;
  return { status: overallStatus(summary), finished: isFinished, total, counts, notes, link: filterLink(links, scope) };
}

/** Sums up the builds of the URL's tenant or, without a tenant, of the published packages. */
export async function statusData(request: PageRequest) {
  const { queries, tenant } = await queriesOf(request);
  const summary = await summaryOf(queries, { ...filterOf(request), tenant: request.links.tenant }, request.links);
  return { tenant: tenant && describeTenant(tenant, request.links), ...summary };
}

export async function listData(request: PageRequest) {
  const { queries } = await queriesOf(request);
  const window = windowOf(request, request.config["build-page-entries"]);
  const { total, items } = await queries.builds(filterOf(request), window);
  return { ...listHead(total, window), items: items.map((build) => describeBuild(build, request.links)) };
}

export async function tenantsData(
  request: PageRequest,
  window = windowOf(request, request.config["build-page-entries"]),
) {
  const { total, items } = await (await buildsOf(request)).queries.tenants(window);
  return { ...listHead(total, window), items: items.map((tenant) => describeTenant(tenant, request.links)) };
}
