import { once } from "node:events";
import fs from "node:fs";
import net from "node:net";
import { buffer } from "node:stream/consumers";
import { simpleParser } from "mailparser";
import { SMTPServer } from "smtp-server";
import { expect, onTestFinished, test } from "vitest";
import { Log } from "../../../src/platform/log/log.js";
import { Mailer } from "../../../src/site/mail/mailer.js";
import { deliver, Undeliverable } from "../../../src/site/mail/transport.js";
import { SCRIPTED_HANDLER, submission } from "../../support/requests.js";
import { scratchDirectory } from "../../support/scratch.js";
import { CI, SUBMIT, startSite } from "../../support/site.js";

const MAILED = { ...SUBMIT, email: "Widget Repository <brep@example.net>", "submit-email": "keeper@example.net" };

/** `refuse` maps a recipient to the code with which it is refused. */
async function startSmtp() {
  const smtp = { url: "", mails: [], refuse: new Map() };
  const server = new SMTPServer({
    disabledCommands: ["STARTTLS"],
    disableReverseLookup: true,
    allowInsecureAuth: true,
    closeTimeout: 100,
    onAuth: ({ username, password }, _, done) =>
      done(password === "p@ss" ? null : new Error("wrong"), { user: username }),
    onRcptTo({ address }, _, done) {
      const responseCode = smtp.refuse.get(address);
      done(responseCode && Object.assign(new Error("not now"), { responseCode }));
    },
    async onData(stream, { envelope }, done) {
      const raw = await buffer(stream);
      smtp.mails.push({
        ...(await simpleParser(raw)),
        raw: raw.toString(),
        recipients: envelope.rcptTo.map(({ address }) => address),
      });
      done();
    },
  });
  server.on("error", () => undefined);
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => new Promise((resolve) => server.close(resolve)));
  smtp.url = `smtp://brep:p%40ss@127.0.0.1:${server.server.address().port}`;
  return smtp;
}

test("SMTP gets the manifests with their lines whole, and nothing of a simulation", async () => {
  const smtp = await startSmtp();
  const site = await startSite({
    ...MAILED,
    ...CI,
    "ci-email": 'a@example.net, "B, C" <b@example.net>,',
    "smtp-url": smtp.url,
  });
  const { fields, reference } = submission("libgröße-1.0.tar.gz");
  const link = `https://example.net/?${"key=value&".repeat(20)}`;

  await site.post("?submit", { ...submission().fields, simulate: "success" });
  await site.post("?submit", { ...fields, link });
  const ci = await site.post("?ci", {
    repository: "https://example.net/a.git",
    overrides: new File([": 1\nbuilds: gcc\n"], "-"),
  });

  await expect.poll(() => smtp.mails.length).toBe(2);
  const [first, second] = smtp.mails;
  expect(first.subject).toBe(`new package submission libgröße-1.0.tar.gz (${reference})`);
  expect(first.from.value).toEqual([{ name: "Widget Repository", address: "brep@example.net" }]);
  expect(first.raw).toContain(`sha256sum: ${fields.sha256sum}\r\n`);
  expect(first.raw).toContain(`link: ${link}\r\n`);
  expect(first.text).toMatch(/^: 1\narchive: libgröße-1.0.tar.gz\n.*\n: 1\nstatus: 200\n/s);
  expect(second.subject).toBe(`CI request submission (${ci.reference})`);
  expect(second.recipients).toEqual(["a@example.net", "b@example.net"]);
  expect(second.text).toMatch(/repository: .*builds: gcc.*status: 200/s);
});

test("a CI request's subject can name its repository, as upstream 0.18's does, without the password", async () => {
  const smtp = await startSmtp();
  const options = { "ci-email": "a@example.net", "ci-email-subject": "repository", "smtp-url": smtp.url };
  const site = await startSite({ ...CI, ...options });

  await site.post("?ci", {
    repository: "https://reader:secret@example.net/a.git#main",
    overrides: new File([": 1\nbuilds: gcc\n"], "-"),
  });

  await expect.poll(() => smtp.mails.length).toBe(1);
  expect(smtp.mails[0].subject).toBe("ci request submission: https://example.net/a.git#main");
  expect(smtp.mails[0].text).toContain("repository: https://example.net/a.git#main\n");
  expect(smtp.mails[0].text).toContain("builds: gcc");
});

test("a line too long for SMTP arrives whole all the same", async () => {
  const smtp = await startSmtp();
  const text = `${"ü".repeat(2000)}\n.\nend\n`;
  await deliver(
    { from: "a@example.net", smtpUrl: smtp.url },
    { to: ["b@example.net"], subject: "x\r\nBcc: c@example.net", text },
    AbortSignal.any([]),
  );
  expect(smtp.mails).toMatchObject([{ text, recipients: ["b@example.net"], subject: "x Bcc: c@example.net" }]);
});

test.for(["a@example.net, b@example.net", "a@example.net\r\nBcc: b@example.net", "-oQ/tmp", "|command", ""])(
  "%j is no recipient",
  async (to) => {
    const smtp = await startSmtp();
    const sending = deliver(
      { from: "a@example.net", smtpUrl: smtp.url },
      { to: [to], subject: "s", text: "t" },
      AbortSignal.any([]),
    );
    await expect(sending).rejects.toThrow(Undeliverable);
  },
);

test("mail that is put off is sent later, and mail that is refused is kept", async () => {
  const smtp = await startSmtp();
  const site = await startSite({ ...MAILED, ...CI, "ci-email": "gone@example.net", "smtp-url": smtp.url });
  smtp.refuse.set("keeper@example.net", 451).set("gone@example.net", 550);

  await site.post("?ci", { repository: "https://example.net/a.git" });
  const { reference } = await site.post("?submit", submission().fields);
  await expect.poll(() => site.log).toContain(`[${reference}] mail not sent`);
  smtp.refuse.clear();

  await expect.poll(() => smtp.mails.map(({ recipients }) => recipients)).toEqual([["keeper@example.net"]]);
  await expect.poll(() => site.list("state/mail")).toEqual([expect.stringMatching(/\.rejected$/)]);
});

test("new mail does not wait for the retry of old, and what a crash left in the spool goes", async () => {
  const smtp = await startSmtp();
  smtp.refuse.set("full@example.net", 452);
  const spool = scratchDirectory();
  for (const name of [".draft-old", ".draft-new"]) fs.writeFileSync(`${spool}/${name}`, "{");
  fs.utimesSync(`${spool}/.draft-old`, 0, 0);
  const mailer = new Mailer(spool, { from: "a@example.net", smtpUrl: smtp.url }, new Log(() => undefined));
  onTestFinished(() => mailer.stop());
  await mailer.send({ to: ["full@example.net"], subject: "old", text: "t" });
  // This puts the mailer in the state that it has after many failures.
  mailer.retrySeconds = 300;
  mailer.start();
  await expect.poll(() => mailer.retrySeconds).toBe(600);

  await mailer.send({ to: ["b@example.net"], subject: "new", text: "t" });

  await expect.poll(() => smtp.mails).toMatchObject([{ subject: "new" }]);
  expect(fs.readdirSync(spool).filter((name) => /^\.draft-(old|new)$/.test(name))).toEqual([".draft-new"]);
});

test("a mail server that never answers delays neither a reply nor the stop", async () => {
  const silent = net.createServer((socket) => socket.on("error", () => undefined).resume()).listen(0, "127.0.0.1");
  onTestFinished(() => void silent.close());
  await once(silent, "listening");
  const site = await startSite({ ...MAILED, "smtp-url": `smtp://127.0.0.1:${silent.address().port}` });

  const connected = once(silent, "connection");
  await site.post("?submit", submission().fields);
  await connected;

  expect((await site.post("?submit", submission().fields)).status).toBe(200);
  expect(await site.server.stop()).toBe(0);
  expect(site.log).not.toContain("mail not sent");
  expect(site.list("state/mail")).toHaveLength(2);
});

test("sendmail is told of an interrupted request after the restart", async () => {
  const sendmail = '#!/bin/sh\n{ echo "$@"; cat; } >$SITE/part && mv $SITE/part $SITE/mail\n';
  const site = await startSite(
    { ...MAILED, "submit-handler": "handler" },
    { "bin/sendmail": sendmail, handler: SCRIPTED_HANDLER },
  );
  const unanswered = site.post("?submit", { ...submission().fields, script: "hold" }).catch(() => undefined);
  await expect.poll(() => fs.existsSync(site.path("held"))).toBe(true);
  await site.server.stop("SIGKILL");
  await unanswered;

  await site.start();

  await expect
    .poll(() => site.read("mail"))
    .toMatch(/^-i -f brep@example.net keeper@example.net\n.*status: 500\n.*interrupted/s);
  expect(site.read("mail")).not.toContain("\r");
});
