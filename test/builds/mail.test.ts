import { once } from "node:events";
import fs from "node:fs";
import { simpleParser } from "mailparser";
import { SMTPServer } from "smtp-server";
import { expect, onTestFinished } from "vitest";
import { forceUrl } from "../../src/builds/urls.js";
import { BUILDTAB, keyOf, startBuildSite } from "../support/builds.js";
import { testOnBothDatabases } from "../support/databases.js";

async function startMailServer() {
  const received = [];
  const server = new SMTPServer({
    disabledCommands: ["AUTH", "STARTTLS"],
    disableReverseLookup: true,
    closeTimeout: 100,
    async onData(stream, { envelope }, done) {
      const { subject, text } = await simpleParser(stream);
      received.push({ line: `${envelope.rcptTo.map(({ address }) => address.split("@")[0])}: ${subject}`, text });
      done();
    },
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => new Promise((resolve) => server.close(resolve)));
  return { received, url: `smtp://127.0.0.1:${server.server.address().port}` };
}

testOnBothDatabases("results are mailed to those who asked, when they are news", async ({ config }) => {
  const mail = await startMailServer();
  const site = await startBuildSite(
    {
      ...config,
      email: "brep@example.org",
      "smtp-url": mail.url,
      host: "https://ci.example.org",
      "build-toolchain-email": "quiet=none",
    },
    { buildtab: `${BUILDTAB}secret* hush x86_64-linux-gnu "default hidden"\n` },
  );
  const addresses =
    "build-email: all@example.org\nbuild-warning-email: warn@example.org\nbuild-error-email: a@example.org, b@example.org";
  await site.queue("t1", [`liba/1.0.0\n${addresses}`, `liba/2.0.0\n${addresses}`]);
  const buildAll = async (status, request = {}) => {
    const taken = await site.takeAll(request);
    for (const each of taken) await site.report(each, status, { "update-status": status, "update-log": "" });
    return taken.at(-1);
  };

  await buildAll("error", { "toolchain-name": "quiet" });
  await buildAll("error", { machines: ["secret"] });
  const latest = await buildAll("warning");
  await site.pass(86400);
  await buildAll("warning");
  await site.send(`${forceUrl("/", keyOf(latest))}&reason=x`);
  await site.pass(600);
  await buildAll("error");

  const build = "liba/2.0.0 linux-gcc/x86_64-linux-gnu default public-0.17.0";
  await expect.poll(() => fs.readdirSync(`${config["state-dir"]}/mail`)).toEqual([]);
  expect(mail.received.map(({ line }) => line).sort()).toEqual(
    [
      "a: rebuild error",
      "all: build warning",
      "all: rebuild error",
      "b: rebuild error",
      "warn: build warning",
      "warn: rebuild error",
    ].map((start) => `${start}: ${build}`),
  );
  const log = "https://ci.example.org/@t1/liba/2.0.0/log/x86_64-linux-gnu/linux-gcc/default/public/0.17.0";
  expect(mail.received.find(({ line }) => line.startsWith("a:")).text).toBe(`combined: error

  ${log}

update: error

  ${log}/update

Force rebuild (enter the reason, use '+' instead of spaces):

  https://ci.example.org/@t1?build-force&pn=liba&pv=2.0.0&tg=x86_64-linux-gnu&tc=linux-gcc&pc=default&tn=public&tv=0.17.0&reason=
`);
});
