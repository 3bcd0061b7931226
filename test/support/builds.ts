import { sql } from "kysely";
import { onTestFinished } from "vitest";
import { parsePackageManifest } from "../../src/build2/package/parse.js";
import { parseSession } from "../../src/build2/protocol/session.js";
import { parseTaskResponse } from "../../src/build2/protocol/task.js";
import { openBuilds } from "../../src/builds/open.js";
import { loadConfig } from "../../src/config/config.js";
import { onFirstUse } from "../../src/site/on-first-use.js";
import { Site } from "../../src/site/site.js";
import { createSite } from "./site.js";

export const BUILDTAB = `
linux*-gcc*    linux-gcc     x86_64-linux-gnu          "all default linux gcc"
windows*-msvc* windows-msvc  x86_64-microsoft-win32    "all default windows msvc"
`;

export const REPOSITORY = {
  url: "https://git.example.org/tide.git#main",
  type: "git",
  name: "git:example.org/tide#main",
};

/** From `NAME` or `NAME/VERSION`, and any further manifest lines after it. */
export function packageOf(text) {
  const [label, ...lines] = text.split("\n");
  const [name, version = "1.0.0"] = label.split("/");
  const head = `: 1\nname: ${name}\nversion: ${version}\nsummary: A package\nlicense: MIT\n`;
  return parsePackageManifest(head + lines.join("\n"), { form: "source" });
}

const lines = (values) =>
  Object.entries(values)
    .flatMap(([name, value]) => (value === undefined ? [] : `${name}:\\\n${value}\n\\\n`))
    .join("");

/** A machine is a name, or its manifest's values. Other values go into the request's own manifest. */
export function taskRequest({ machines = ["linux-gcc_12"], ...values } = {}) {
  const headers = machines
    .map((machine) => (typeof machine === "string" ? { name: machine } : machine))
    .map((machine) => `:\n${lines({ id: "1", summary: "A machine", ...machine })}`);
  return `: 1\n${lines({ agent: "one", "toolchain-name": "public", "toolchain-version": "0.17.0", ...values })}${headers.join("")}`;
}

/** `values` go into the result, `header` before it. */
export function resultRequest({ session, task }, status = "success", values = {}, header = {}) {
  return `: 1\n${lines({ session, ...header })}:\n${lines({ name: task.name, version: task.version, status, ...values })}`;
}

/** The build that a task is for. */
export const keyOf = ({ session }) => parseSession(session, session.split("/")[0]);

/** A site with a buildtab, and no server yet. `builds()` is its queue, opened in this process. */
export function createBuildSite(options = {}, files = {}) {
  const site = createSite({ "build-config": "buildtab", ...options }, { buildtab: BUILDTAB, ...files });
  const local = new Site(loadConfig(site.config));
  onTestFinished(() => local[Symbol.asyncDispose]());

  const send = async (target, body) => {
    const reply = await site.fetch(target, { method: "POST", body, headers: { "Content-Type": "text/manifest" } });
    return { status: reply.status, text: (await reply.text()).trimEnd() };
  };
  const helpers = {
    send,
    builds: onFirstUse(() => openBuilds(local)),
    /** Queues a CI request for packages as `packageOf` takes them. */
    queue: async (id, packages, settings = {}) =>
      (await helpers.builds()).createTenant({
        id,
        repository: REPOSITORY,
        packages: packages.map(packageOf),
        ...settings,
      }),
    summary: async (tenant) => (await helpers.builds()).queries.summary({ tenant }),
    /** Makes all that has happened to builds this much older. */
    async pass(seconds) {
      const { database } = await helpers.builds();
      const earlier = (column) => [column, sql`${sql.ref(column)} - ${seconds * 1000}`];
      const times = {
        builds: ["changed_at", "soft_at", "hard_at"],
        build_queues: ["first_seen_at", "seen_at"],
        build_jobs: ["queued_at"],
        build_delay_reports: ["reported_at"],
        build_tenants: ["created_at", "archived_at"],
      };
      for (const [table, columns] of Object.entries(times)) {
        await database
          .updateTable(table)
          .set(Object.fromEntries(columns.map(earlier)))
          .execute();
      }
    },
    /** Resolves to the task response, if there is work. */
    async take(request = {}, query = "") {
      const { status, text } = await send(`?build-task${query}`, taskRequest(request));
      if (status !== 200) throw new Error(`${status} ${text}`);
      return parseTaskResponse(text);
    },
    async takeAll(request = {}, query = "") {
      const taken = [];
      for (let next = await helpers.take(request, query); next; next = await helpers.take(request, query))
        taken.push(next);
      return taken;
    },
    /** Sends a result to the server that runs now. */
    report: (taken, ...rest) => {
      const { pathname, search } = new URL(taken.resultUrl);
      return send(pathname + search, resultRequest(taken, ...rest));
    },
  };
  return Object.assign(site, helpers);
}

export async function startBuildSite(options = {}, files = {}) {
  const site = createBuildSite(options, files);
  await site.start();
  return site;
}
