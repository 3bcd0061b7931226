import { sql } from "kysely";
import { nameKey } from "../../build2/name.js";
import { isAtLeast } from "../../build2/protocol/status.js";
import { NO_STATUS } from "../tables.js";
import { type BuildStateRow, buildInfoOf, type QueryContext, startedBuilds } from "./build-states.js";
import type { BuildInfo, PreviousBuild } from "./types.js";

const SEARCHED_REQUESTS = 20;

type Requests = readonly { readonly id: string; readonly is_private: number }[];

/**
 * Lists the requests before `tenant` for any branch or commit of its repository, newest first. Only a private request is
 * compared with private ones.
 */
async function earlierRequests({ database }: QueryContext, tenant: string): Promise<Requests> {
  const tenants = database.selectFrom("build_tenants");
  const own = await tenants
    .select(["repository_name", "created_at", "is_private"])
    .where("id", "=", tenant)
    .executeTakeFirst();
  if (!own?.repository_name) return [];
  const [name = ""] = own.repository_name.split("#");
  // `$` sorts right after `#`, so the range holds the names that go on with a fragment.
  const isSameRepository = sql<boolean>`(repository_name = ${name}
    or repository_name >= ${`${name}#`} and repository_name < ${`${name}$`})`;
  return tenants
    .select(["id", "is_private"])
    .where(isSameRepository)
    .where("created_at", "<", own.created_at)
    .where("is_private", "<=", own.is_private)
    .where("interactive", "is", null)
    .orderBy("created_at", "desc")
    .limit(SEARCHED_REQUESTS)
    .execute();
}

/** Finds a package's results in some requests, the newest request's first. */
async function resultsIn(context: QueryContext, requests: Requests, name: string): Promise<PreviousBuild[]> {
  if (requests.length === 0) return [];
  const isWanted = sql<boolean>`package.tenant in (${sql.join(requests.map(({ id }) => id))})
    and package.name_key = ${nameKey(name)} and build.status <> ${sql.lit(NO_STATUS)}`;
  const { rows } = await sql<BuildStateRow>`
    select * from (${startedBuilds(context, { withPrivate: true }, isWanted)}) as cell
    order by version_key desc, changed_at desc`.execute(context.database);
  return requests.flatMap(({ id, is_private }) =>
    rows.filter(({ tenant }) => tenant === id).map((row) => ({ ...buildInfoOf(row), isPrivate: is_private === 1 })),
  );
}

const PLACE = ["target", "targetConfig", "packageConfig", "toolchainName"] as const;

/** The version need not match, because every commit has a snapshot version of its own. */
function counterpartOf(build: BuildInfo, results: readonly PreviousBuild[]): PreviousBuild | undefined {
  const alike = results.filter((other) => PLACE.every((part) => other[part] === build[part]));
  return alike.find(({ tenant, version }) => tenant === alike[0]?.tenant && version === build.version) ?? alike[0];
}

/** Gives each failed build of a CI request its `previous` build. */
export async function withPrevious(context: QueryContext, builds: readonly BuildInfo[]): Promise<BuildInfo[]> {
  const requests = new Map<string, Requests>();
  const results = new Map<string, PreviousBuild[]>();
  async function previousOf(build: BuildInfo): Promise<PreviousBuild | undefined> {
    const { tenant, name, status } = build;
    if (tenant === "" || !status || !isAtLeast(status, "error")) return undefined;
    const earlier = requests.get(tenant) ?? (await earlierRequests(context, tenant));
    requests.set(tenant, earlier);
    const found = results.get(`${tenant}/${name}`) ?? (await resultsIn(context, earlier, name));
    results.set(`${tenant}/${name}`, found);
    return counterpartOf(build, found);
  }
  const compared: BuildInfo[] = [];
  for (const build of builds) compared.push({ ...build, previous: await previousOf(build) });
  return compared;
}
