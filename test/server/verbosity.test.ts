import { expect, test } from "vitest";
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
