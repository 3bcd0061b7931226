import { expect, test } from "vitest";
import { parseManifest } from "../../src/manifest/parse.js";
import { agentKey } from "../support/agent-key.js";
import { needs } from "../support/needs.js";
import { submission, traces } from "../support/requests.js";
import { startSite, UPLOAD } from "../support/site.js";
import { BUILD, openSession } from "../support/upload-session.js";

const artifacts = (session) => ({ session, instance: "archive", ...submission("artifacts.tar").fields });

test("stores an upload with what its session knows, in the manual's order", async () => {
  const site = await startSite(UPLOAD);
  const { session } = await openSession(site, { tenant: "blue" });
  const fields = artifacts(session);

  const { reference, text } = await site.post("@blue?upload=bindist", { flavour: "debug", ...fields });

  expect(parseManifest(text)[1]).toEqual(["message", "bindist upload is queued"]);
  expect(site.manifest("upload-data", reference, "request.manifest")).toEqual([
    ["id", reference],
    ["session", session],
    ["instance", "archive"],
    ["archive", "artifacts.tar"],
    ["sha256sum", fields.sha256sum],
    ["timestamp", expect.any(String)],
    ...Object.entries(BUILD).toSpliced(6, 0, ["tenant", "blue"]),
    ["flavour", "debug"],
  ]);
});

test("refuses each mistake with its message, and stores nothing", async () => {
  const site = await startSite({ ...UPLOAD, "upload-max-size": "bindist=5000" });
  const replaced = await openSession(site);
  const fields = artifacts((await openSession(site)).session);
  const mistakes = [
    ["?upload", {}, 400, /^upload type expected$/],
    ["?upload=manuals", {}, 404, /^manuals upload disabled$/],
    ["?upload&type=manuals", {}, 404, /^manuals upload disabled$/],
    ["@blue?upload=bindist", {}, 400, /^invalid session: tenant mismatch$/],
    ...[
      [{ filler: "x".repeat(5000) }, 413, /^bindist upload size exceeds limit$/],
      [{ instance: "" }, 400, /^upload instance expected$/],
      [{ sha256sum: undefined }, 400, /^upload archive checksum expected$/],
      [{ sha256sum: "12" }, 400, /^invalid upload archive checksum$/],
      [{ challenge: "not base64!" }, 400, /^invalid challenge$/],
      [{ archive: "artifacts.tar" }, 400, /^archive upload expected$/],
      [{ archive: new File(["x"], "request.manifest") }, 400, /^invalid upload archive name$/],
      [{ "machine-name": "mine" }, 400, /^invalid parameter machine-name: /],
      [{ session: replaced.session }, 410, /^session expired/],
      [{ archive: new File(["x"], "a.tar") }, 422, /^upload archive checksum mismatch$/],
    ].map((mistake) => ["?upload=bindist", ...mistake]),
  ];
  for (const [target, change, status, message] of mistakes) {
    expect(await site.post(target, { ...fields, ...change })).toMatchObject({
      status,
      message: expect.stringMatching(message),
    });
  }
  expect(traces(site)).toEqual([]);
});

test("where agents authenticate, only the session's challenge signed by its key will do", async (context) => {
  needs(context, "openssl");
  const [agent, stranger] = [agentKey(), agentKey()];
  const site = await startSite({ ...UPLOAD, "build-bot-agent-keys": agent.directory });
  const { session, challenge } = await openSession(site, { fingerprint: agent.fingerprint });
  const upload = (signature) => site.post("?upload=bindist", { ...artifacts(session), challenge: signature });

  expect(await upload(undefined)).toMatchObject({ status: 400, message: "upload challenge expected" });
  expect((await upload(stranger.sign(challenge))).status).toBe(403);
  expect((await upload(agent.sign("0".repeat(64)))).status).toBe(403);
  expect(traces(site)).toEqual([]);

  for (const { status, reference } of [await upload(agent.sign(challenge)), await upload(agent.sign(challenge))]) {
    expect(status).toBe(200);
    expect(site.read("upload-data", reference, "request.manifest")).not.toContain("challenge");
  }
});
