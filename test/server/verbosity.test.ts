import { expect, test } from "vitest";
import { gear, startForgeSite } from "../forges/core/forge.js";
import { needs } from "../support/needs.js";
import { submission } from "../support/requests.js";
import { SUBMIT, startSite } from "../support/site.js";

const HANDLER = "#!/bin/sh\nprintf ': 1\\nstatus: 200\\nmessage: done\\n'\n";

test.for([0, 1])("with verbosity %i, the log has that many lines with a handler's command", async (verbosity) => {
  const options = { ...SUBMIT, verbosity, "submit-handler": "bin/handler", "submit-handler-argument": "two words" };
  const site = await startSite(options, { "bin/handler": HANDLER });
  const { fields, reference } = submission();
  expect((await site.post("?submit", fields)).status).toBe(200);
  await expect.poll(() => site.log).toContain("POST");
  const line = `trace [${reference}] running ${site.path("bin/handler")} 'two words' ${site.path("submit-data", reference)}`;
  expect(site.log.match(/trace .*/g) ?? []).toEqual(Array(verbosity).fill(line));
});

test("with verbosity, the log follows a push from its event to its report", async (context) => {
  needs(context, "git");
  const { forge, site } = await startForgeSite({ verbosity: 1 });
  const commit = await site.push(forge.repository("gear"), gear());
  await forge.shows(commit, "pending", /Waiting for 1 build/);
  expect(site.log).toMatch(/trace .* handling a change of refs\/heads\/main in the gitea repository 1/);
  expect(site.log).toContain(`refs/heads/main is resolved as {"kind":"build","commit":"${commit}"`);
  expect(site.log).toContain(`reporting to gitea that ${commit} is `);
});
