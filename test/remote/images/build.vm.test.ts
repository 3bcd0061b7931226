import { randomUUID } from "node:crypto";
import fs from "node:fs";
import { execa } from "execa";
import { expect, test } from "vitest";
import { findProgram } from "../../../src/platform/process/find-program.js";
import { tarOf } from "../../platform/archive/fixtures.js";
import { serve } from "../../platform/net/serve.js";
import { scratchDirectory } from "../../support/scratch.js";
import { needsGuest, SLOW } from "../guest-support.js";
import { build, makeTokenKey, needsBuilder, pull, RED, startImages, startRegistry, submit } from "./support.js";

const SHELL = "FROM scratch AS first\nCOPY system /\n";

/** A source with this Dockerfile, and with the static BusyBox, whose shell has all the commands that the steps use. */
const sourceWith = (Dockerfile) =>
  tarOf([
    { name: "Dockerfile", content: Dockerfile },
    { name: "system/bin/sh", content: fs.readFileSync(findProgram("busybox")), mode: 0o755 },
  ]);

const filesHolding = async (text, directory) =>
  (await execa("grep", ["-rlF", "-D", "skip", text, "."], { cwd: directory, reject: false, lines: true })).stdout;

test(
  "a Dockerfile is built in a guest and pushed, with secrets, a cache, limits and a network policy",
  SLOW,
  async (context) => {
    const release = needsGuest(context);
    needsBuilder(context);
    const secret = randomUUID();
    // The step calls this server while it has the secret mounted, and after it has flushed the guest's disk.
    const found = {};
    const allowed = await serve(async (_, response) => {
      found.secret = await filesHolding(secret, remote.directory);
      found.written = await filesHolding("the length is 36", remote.directory);
      response.end("fetched\n");
    });
    const other = await serve((_, response) => response.end());
    const directory = scratchDirectory();
    const tokens = makeTokenKey(directory);
    const registry = await startRegistry(directory, `${other.url}/unused`);
    const { remote } = await startImages(
      context,
      { registry: registry.host, tokens, egress: [allowed.host, other.host], isolation: "vm", vm: { cpus: 2 } },
      { build: { max_disk_bytes: 256 * 1024 ** 2 } },
    );
    expect((await submit(remote, { dockerfile: "FROM scratch", cpus: "3" })).json.error).toMatch(
      /cpus: .* from 1 to 2/,
    );

    const step = [
      'read a </run/secrets/key; echo "secret $a"; echo "the length is $(echo -n $a | wc -c)" >/length; sync',
      'echo "kernel $(uname -r), processors $(nproc)"',
      `wget -qO /fetched ${allowed.url}/a; wget -q ${other.url}/b || echo refused`,
      `wget -Y off -q http://10.0.2.2:${other.port}/c || echo unreachable`,
    ];
    const Dockerfile = `${SHELL}RUN --mount=type=secret,id=key ${step.join("; ")}\n`;
    const common = {
      source: await sourceWith(Dockerfile),
      cache_scope: "app",
      "secret.key": secret,
    };
    const first = await build(remote, { ...common, cpus: "1", network_mode: "egress", allowed_domains: allowed.host });
    expect(first, first.log).toMatchObject({ status: "ready", image_ref: `${registry.host}/builds/${first.id}` });
    for (const line of ["secret ***", `kernel ${release}, processors 1`, "refused", "unreachable"]) {
      expect(first.log.split("\n")).toContain(line);
    }
    expect(found).toEqual({ secret: [], written: [`./workspaces/${first.id}/builder.disk`] });
    expect(other.requests).toEqual([]);

    expect(await pull(first.image_ref)).toEqual({ status: 401 });
    const { token } = (await remote.ask("GET", `/registry/token?scope=repository:builds/${first.id}:pull`, RED)).json;
    const image = await pull(first.image_ref, { authorization: `Bearer ${token}` });
    expect(image).toMatchObject({
      digest: first.image_digest,
      files: { length: "the length is 36\n", fetched: "fetched\n" },
    });
    expect(JSON.stringify([image, first, remote.log()])).not.toContain(secret);

    // Without a network, the first stage can get its file only from the cache. The second then fills its memory.
    const hungry = 'cat /cached; echo "interfaces" $(ls /sys/class/net); dd if=/dev/zero of=/dev/null bs=400M count=1';
    const dockerfile = `${Dockerfile}FROM ${first.image_ref}\nCOPY --from=first /fetched /cached\nRUN ${hungry}`;
    const second = await build(remote, { ...common, dockerfile, memory_mb: "256" });
    expect(second.log).toContain("\nfetched\ninterfaces lo\n");
    expect(second).toMatchObject({
      status: "failed",
      error: `the build used more than ${256 * 1024 ** 2} bytes of memory`,
    });
    expect(allowed.requests).toHaveLength(1);
    expect(remote.workspaces()).toEqual([]);
  },
);
