import { sql } from "kysely";
import { expect } from "vitest";
import { openDatabase } from "../../../src/platform/db/database.js";
import { MIGRATIONS } from "../../../src/site/migrations/list.js";
import { brep } from "../../support/brep.js";
import { testOnBothDatabases } from "../../support/databases.js";
import { needs } from "../../support/needs.js";
import { createForgeSite, gear } from "./forge.js";

testOnBothDatabases("a database from before forges is upgraded, and a backup has runs", async (given) => {
  needs(given.context, "git");
  const old = await openDatabase(given.options, new Map([...MIGRATIONS].filter(([name]) => name < "008")));
  await sql`insert into build_tenants (id, repository_url, repository_type, repository_name, is_private, created_at)
    values ('old', 'https://git.example.org/tide.git#main', 'git', 'git:example.org/tide#main', 0, 1)`.execute(old);
  await old.destroy();

  const { forge, site } = await createForgeSite(given.config);
  await site.start();
  expect(await site.rows("build_tenants")).toMatchObject([{ service_type: null, is_untrusted: 0, relay_path: null }]);
  expect((await site.fetch("@old")).status).toBe(200);

  // The type `ci` selects the requests without a service, and so does the empty type.
  await site.queue("plain", ["liba", "libb"]);
  const commit = await site.push(forge.repository("private-gear"), gear());
  expect((await site.take({}, "&t=ci")).task.name).toBe("liba");
  expect((await site.takeAll({}, "&t=")).map(({ task }) => task.name)).toEqual(["libb"]);

  expect((await site.brep("backup", site.path("site.tar"))).exitCode).toBe(0);
  await site.server.stop();
  expect((await brep(["restore", site.path("site.tar"), site.path("restored")])).exitCode).toBe(0);
  site.config = site.path("restored", "brep.conf");
  await site.start();
  await site.report(await site.take({}, "&t=ci-gitea"));
  await forge.shows(commit, "success");
});
