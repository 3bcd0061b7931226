import fs from "node:fs";
import path from "node:path";
import { Kysely, sql } from "kysely";
import { expect, onTestFinished, test, vi } from "vitest";
import { postgresUrl } from "../../../src/config/value-types.js";
import { describeDatabase } from "../../../src/platform/db/loss.js";
import { postgresDialect } from "../../../src/platform/db/postgres.js";
import { writeCertificate } from "../../support/certificate.js";
import { postgresOnTcp } from "../../support/databases.js";
import { scratchDirectory } from "../../support/scratch.js";

/** Connects as the option's value says, and resolves to `tls`, `plain` or the error's message. */
async function connect(url, variables = {}) {
  for (const [name, value] of Object.entries(variables)) vi.stubEnv(name, value);
  let database;
  try {
    database = new Kysely({ dialect: postgresDialect(postgresUrl.parse(url, "/")) });
    const { rows } = await sql`select ssl from pg_stat_ssl where pid = pg_backend_pid()`.execute(database);
    return rows[0].ssl ? "tls" : "plain";
  } catch (error) {
    return error.message;
  } finally {
    vi.unstubAllEnvs();
    await database?.destroy();
  }
}

function certificate() {
  const directory = scratchDirectory();
  writeCertificate(directory);
  return { cert: path.join(directory, "cert.pem"), key: path.join(directory, "key.pem") };
}

test("sslmode and the certificate settings mean what they mean to libpq", { timeout: 180_000 }, async (context) => {
  onTestFinished(() => vi.unstubAllEnvs());
  const [own, client] = [certificate(), certificate()];
  const { port, directory, run } = await postgresOnTcp(context, "ssl = on\nssl_ca_file = 'clients.crt'", {
    "server.crt": fs.readFileSync(own.cert),
    "server.key": fs.readFileSync(own.key),
    "clients.crt": fs.readFileSync(client.cert),
    "pg_hba.conf": [
      "local all all trust",
      "host all brep 127.0.0.1/32 trust",
      "hostssl all tls 127.0.0.1/32 trust",
      "hostnossl all plain 127.0.0.1/32 trust",
      "hostssl all test 127.0.0.1/32 cert",
    ].join("\n"),
  });
  await run("create user tls; create user plain; create user test");
  const home = scratchDirectory();
  fs.cpSync(own.cert, path.join(home, ".postgresql/root.crt"));
  // The server's certificate names 127.0.0.1, and not localhost.
  const at = (query, user = "brep", host = "127.0.0.1") => `postgresql://${user}@${host}:${port}/postgres?${query}`;
  const [right, wrong] = [`sslrootcert=${own.cert}`, `sslrootcert=${client.cert}`];

  for (const [url, outcome, variables] of [
    [at(""), /^tls$/],
    [at("sslmode=disable"), /^plain$/],
    [at("sslmode=disable", "tls"), /no pg_hba.conf entry/],
    [at("sslmode=allow"), /^plain$/],
    [at("sslmode=allow", "tls"), /^tls$/],
    [at("sslmode=prefer", "plain"), /^plain$/],
    [at(`sslmode=prefer&${wrong}`), /^plain$/],
    [at("sslmode=require"), /^tls$/],
    [at("ssl=true"), /self.signed/],
    [at(`ssl=true&${right}`), /^tls$/],
    [at(wrong), /self.signed/],
    [at("sslmode=require", "plain"), /no pg_hba.conf entry/],
    [at(`sslmode=require&${wrong}`), /self.signed/],
    [at(`sslmode=verify-ca&${right}`, "brep", "localhost"), /^tls$/],
    [at(`sslmode=verify-ca&${wrong}`), /self.signed/],
    [at("sslmode=verify-ca"), /self.signed/],
    [at(`sslmode=verify-full&${right}`), /^tls$/],
    [at(`sslmode=verify-full&${right}`, "brep", "localhost"), /does not match/],
    [at("sslmode=verify-full"), /^tls$/, { HOME: home }],
    [at("sslrootcert=system"), /self.signed/, { HOME: home }],
    [at("sslmode=require&sslrootcert=/missing"), /^the sslrootcert file \/missing does not exist$/],
    [at("sslmode=verify"), /^invalid sslmode 'verify'/],
    [at(""), /self.signed/, { PGSSLMODE: "verify-full", PGSSLROOTCERT: client.cert }],
    [at("sslmode=disable"), /^plain$/, { PGSSLMODE: "require" }],
    [at("sslmode=require", "test"), /requires a valid client certificate/],
    [at(`sslcert=${client.cert}&sslkey=${client.key}`, "test"), /^tls$/],
    [at("", "test"), /^tls$/, { PGSSLCERT: client.cert, PGSSLKEY: client.key }],
    [at(`host=${directory}&sslmode=verify-full`), /^plain$/],
  ]) {
    expect.soft(await connect(url, variables), `${url} ${JSON.stringify(variables)}`).toMatch(outcome);
  }
});

test("a server without TLS is reached over TCP and by each spelling of a socket", {
  timeout: 180_000,
}, async (context) => {
  const { port, directory, run } = await postgresOnTcp(context, "", {
    "pg_hba.conf": "local all ada scram-sha-256\nlocal all all trust\nhost all brep 127.0.0.1/32 trust",
  });
  await run("create user ada password 'a+b&c@d'");

  for (const [url, outcome, variables] of [
    [`postgresql://brep@127.0.0.1:${port}/postgres`, /^plain$/],
    [`postgresql://brep@127.0.0.1:${port}/postgres?sslmode=require`, /does not support SSL/],
    [`postgresql://ada@127.0.0.1:${port}/postgres`, /^no pg_hba.conf entry[^;]*$/],
    [`postgresql:///postgres?host=${directory}&port=${port}&user=brep`, /^plain$/],
    [`postgresql://brep@${encodeURIComponent(directory)}:${port}/postgres`, /^plain$/],
    [`postgresql://brep@/postgres?host=${directory}&port=${port}`, /^plain$/],
    [`postgres://ada:a+b&c%40d@:${port}/postgres?host=${directory}`, /^plain$/],
    [`postgres://ada:wrong@:${port}/postgres?host=${directory}`, /password authentication failed/],
    ["postgresql://brep@/postgres", /^plain$/, { PGHOST: directory, PGPORT: String(port), PGSSLMODE: "require" }],
    ["postgresql://brep@db:port/postgres", /^expected a URL/],
  ]) {
    expect.soft(await connect(url, variables), url).toMatch(outcome);
  }
});

test.for([
  ["postgresql://brep:secret@db.example.org:5433/brep?sslmode=require", "postgresql://db.example.org:5433/brep"],
  ["postgresql://brep@localhost/brep?host=/run/postgresql", "postgresql://localhost/brep"],
  ["postgres://%2Frun%2Fpostgresql/brep", "postgres://%2Frun%2Fpostgresql/brep"],
  ["postgresql:///brep?host=/run/postgresql", "postgresql:///brep"],
  ["postgresql://brep:secret@/brep?host=/run/postgresql", "postgresql:///brep"],
])("the creation record names %s as %s", ([url, name]) => {
  expect(describeDatabase({ stateDirectory: "/", url })).toBe(name);
});
