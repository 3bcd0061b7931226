import { randomBytes } from "node:crypto";
import fs from "node:fs";
import { text } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { setTimeout as sleep } from "node:timers/promises";
import fc from "fast-check";
import { expect, test } from "vitest";
import { parseUrlEncoded } from "../../../src/platform/http/parameters.js";
import { PartParser } from "../../../src/platform/http/parts.js";
import {
  FORM_TYPE,
  openRequest,
  rawForm,
  rawSubmission,
  SCRIPTED_HANDLER,
  sha256,
  submission,
  traces,
} from "../../support/requests.js";
import { SUBMIT, startSite } from "../../support/site.js";

async function postRaw(site, body, type = FORM_TYPE) {
  const reply = await site.fetch("?submit", {
    method: "POST",
    body,
    headers: { "content-type": type, accept: "application/json" },
  });
  return reply.json();
}

test("a query is read in order, with repeats, bare names and bad bytes told apart", () => {
  expect([...parseUrlEncoded("b=1&a&&b=x+y%2B&a=&c=100%&d=%ff")]).toEqual([
    { name: "b", value: "1" },
    { name: "a", value: undefined },
    { name: "b", value: "x y+" },
    { name: "a", value: "" },
    { name: "c", value: "100%" },
    { name: "d", value: "\ufffd", isGarbled: true },
  ]);
});

test("a query gives back whatever was encoded", () => {
  const text = fc.string({ unit: "grapheme" });
  const roundTrip = (pairs) => {
    const parsed = [...parseUrlEncoded(new URLSearchParams(pairs).toString())];
    expect(parsed.map(({ name, value }) => [name, value])).toEqual(pairs);
  };
  fc.assert(fc.property(fc.array(fc.tuple(text, text)), roundTrip), { seed: 7 });
});

test("text keeps its characters whichever way its part declares a charset", async () => {
  const site = await startSite(SUBMIT);
  const content = randomBytes(50);
  const body = rawSubmission(content, [
    ['name="plain"', "Ã© é"],
    ['name="declared"\r\nContent-Type: text/plain; charset=UTF-8', "Ã© é"],
    ['name="latin"\r\nContent-Type: text/plain; charset=iso-8859-1', Buffer.from("é", "latin1")],
    ['name="größe"', "\ufffd"],
  ]);

  const { reference } = await postRaw(site, body);

  expect(site.manifest("submit-data", reference, "request.manifest").slice(-4)).toEqual([
    ["plain", "Ã© é"],
    ["declared", "Ã© é"],
    ["latin", "é"],
    ["größe", "\ufffd"],
  ]);
});

test("a malformed body gets a 400 that names the cause, and leaves nothing", async () => {
  const site = await startSite(SUBMIT);
  const content = randomBytes(600_000);
  const withPart = (head, value) => rawSubmission(content, [[head, value]]);
  const bodies = [
    [rawSubmission(content).subarray(0, 500_000), FORM_TYPE, "invalid multipart body: unexpected end of form"],
    [rawSubmission(content), "multipart/form-data", "invalid multipart body: boundary not found"],
    [rawSubmission(content), "multipart/form-data; boundary=other", "invalid multipart body: unexpected end of form"],
    [withPart('name="a"\r\nno colon', "x"), FORM_TYPE, "invalid multipart body: malformed part header"],
    [withPart('name="a"', Buffer.from([0xc3, 0x28])), FORM_TYPE, "invalid parameter a: invalid UTF-8"],
    [
      withPart('name="a"\r\nContent-Type: text/plain; charset=koi8-r', "x"),
      FORM_TYPE,
      "invalid parameter a: unsupported charset",
    ],
    [
      withPart('name="a"\r\nContent-Type: text/plain; charset=utf-8', Buffer.from([0xc3, 0x28])),
      FORM_TYPE,
      "invalid parameter a: invalid UTF-8",
    ],
    [withPart('name=""', "x"), FORM_TYPE, "invalid parameter: empty name"],
    [withPart('name="archive"; filename="second.tar"', "x"), FORM_TYPE, "package archive upload expected"],
    ["{}", "application/json", expect.stringContaining("invalid content type 'application/json'")],
  ];
  for (const [body, type, message] of bodies) {
    expect(await postRaw(site, body, type)).toMatchObject({ status: 400, message });
    expect(traces(site)).toEqual([]);
  }
});

test("a part that busboy would skip, merge or never end gets a 400", async () => {
  const site = await startSite(SUBMIT);
  const file = 'Content-Disposition: form-data; name="f"; filename="g"';
  const parts = [
    "\r\nContent-Type: text/plain\r\n\r\nx",
    '\r\nContent-Disposition: attachment; name="simulate"\r\n\r\nsuccess',
    '\r\nContent-Disposition: form-data; name="simulate\r\n\r\nsuccess',
    'junk\r\nContent-Disposition: form-data; name="simulate"\r\n\r\nsuccess',
    `\r\n${file}\r\n\r\n--cut-here\r\n--junk`,
    `\r\n${file}\r\n\r\n--cut-here\r\n\r\n${file}\r\n\r\nx`,
  ];
  const whole = rawSubmission(Buffer.from("content")).toString();
  for (const part of parts) {
    for (const body of [`--cut-here${part}\r\n${whole}`, whole.replace(/--\r\n$/, `${part}\r\n--cut-here--`)]) {
      expect(await postRaw(site, body), body).toMatchObject({
        status: 400,
        message: expect.stringMatching(/^invalid multipart body: part [13] has no well-formed/),
      });
    }
  }
  expect(traces(site)).toEqual([]);
});

test("a multipart body gives the same parts wherever the network splits it", async () => {
  const almostBoundary = "\r\n--cut-her\r\n-";
  const body = rawForm([
    ['name="text"', `é${almostBoundary}`],
    ['name="file"; filename="a"', almostBoundary],
    ['name="bytes"\r\nContent-Type: application/octet-stream', "é"],
  ]);
  for (let size = 1; size <= body.length; size++) {
    const parts = [];
    const parser = new PartParser(
      FORM_TYPE,
      { maxFieldSize: 100 },
      {
        onField: (name, value) => parts.push([name, value]),
        onFile: (name, _, content) => parts.push([name, text(content)]),
        onMalformed: (error) => parser.destroy(error),
      },
    );
    const chunks = Array.from({ length: Math.ceil(body.length / size) }, (_, i) =>
      body.subarray(i * size, (i + 1) * size),
    );
    await pipeline(chunks, parser);
    expect(await Promise.all(parts.flat())).toEqual([
      "text",
      `é${almostBoundary}`,
      "file",
      almostBoundary,
      "bytes",
      "é",
    ]);
  }
});

test("what stands before the first boundary or after the last is ignored", async () => {
  const site = await startSite(SUBMIT);
  const epilogue =
    '--cut-here\r\n--cut-here\r\nContent-Disposition: form-data; name="f"; filename="g"\r\n\r\nwithout an end';

  const { reference } = await postRaw(site, `preamble\r\n${rawSubmission(Buffer.from("content"))}${epilogue}`);

  expect(Object.fromEntries(site.manifest("submit-data", reference, "request.manifest"))).not.toHaveProperty("f");
});

test("a part of bytes without a file name is a field, in its place", async () => {
  const site = await startSite({ ...SUBMIT, "form-max-text-size": 1000 });
  const bytes = (name) => `name="${name}"\r\nContent-Type: application/octet-stream`;
  const post = (parts) => postRaw(site, rawSubmission(randomBytes(50), parts));

  const { reference } = await post([
    [bytes("a"), "é"],
    [bytes("empty"), ""],
    ['name="b"', "2"],
  ]);

  expect(site.manifest("submit-data", reference, "request.manifest").slice(-2)).toEqual([
    ["a", "é"],
    ["b", "2"],
  ]);
  expect(await postRaw(site, rawForm([[bytes("archive"), "x"]]))).toMatchObject({
    message: "package archive expected",
  });
  expect(await post([[bytes("a"), Buffer.from([0xff])]])).toMatchObject({
    message: "invalid parameter a: invalid UTF-8",
  });
  expect(await post([[bytes("a"), "x".repeat(3_000_000)]])).toMatchObject({ status: 413 });
});

test("a request that is no valid HTTP is told why", async () => {
  const site = await startSite(SUBMIT);
  const badChunk = await openRequest(site.server, "/?submit", { "transfer-encoding": "chunked" });
  badChunk.socket.write("zz\r\n");
  const cut = await openRequest(site.server, "/?submit", { "content-length": 1000 });
  cut.socket.end("--cut-here\r\n");
  const long = await openRequest(site.server, `/?submit&a=${"x".repeat(17_000)}`, {});

  await expect.poll(() => badChunk.received).toMatch(/^HTTP\/1.1 400 .*invalid HTTP request: .*chunk size\n$/s);
  await expect.poll(() => cut.received).toMatch(/^HTTP\/1.1 400 .*ended before the request did\n$/s);
  await expect.poll(() => long.received).toMatch(/^HTTP\/1.1 431 .*URL and headers exceed 16384 bytes\n$/s);
  expect(traces(site)).toEqual([]);
});

test("pipelined requests whose client has left do not hold up a stop", async () => {
  const site = await startSite(
    { ...SUBMIT, "submit-handler": "handler", "shutdown-timeout": 3600 },
    { handler: SCRIPTED_HANDLER },
  );
  const body = rawSubmission(randomBytes(50), [['name="script"', "hold; reply 200 done"]]);
  const { socket } = await openRequest(site.server, "/?submit", { "content-length": body.length });
  socket.write(Buffer.concat([body, Buffer.from("GET /-/health HTTP/1.1\r\nHost: localhost\r\n\r\n")]));
  await expect.poll(() => site.read("held")).toMatch(/\d\n/);
  socket.destroy();
  await expect.poll(() => site.log).toContain("aborted");
  fs.writeFileSync(site.path("release"), "");

  site.server.child.kill();

  await expect.poll(() => site.server.child.exitCode).toBe(0);
  expect(fs.readdirSync(site.path("submit-temp"))).toEqual([]);
});

test("a client that does not wait for the 100 Continue that it asked for still reads its 413", async () => {
  const site = await startSite({ ...SUBMIT, "submit-max-size": 5000 });
  const body = rawSubmission(randomBytes(20_000_000));
  const request = await openRequest(site.server, "/?submit", { "content-length": body.length, expect: "100-continue" });

  request.socket.pause();
  expect(await new Promise((resolve) => request.socket.write(body, resolve))).toBeFalsy();
  request.socket.resume();

  await expect.poll(() => request.received).toMatch(/^HTTP\/1.1 413 .*submission size exceeds limit/s);
});

test("a file name cannot carry a line break or a NUL", async () => {
  const site = await startSite(SUBMIT);
  for (const name of ["a%0Astatus%3A%20200", "a%00b"]) {
    const body = rawForm([
      ['name="sha256sum"', sha256("x")],
      [`name="archive"; filename*=UTF-8''${name}`, "x"],
    ]);
    expect(await postRaw(site, body)).toMatchObject({ status: 400, message: "invalid package archive name" });
  }
});

test("no damaged body is an internal error, stops the server or leaves staging", async () => {
  const site = await startSite(SUBMIT);
  const whole = rawSubmission(Buffer.from("archive content"), [
    ['name="topic"', "text"],
    ['name="f"; filename="g"', "h"],
  ]);
  const edit = fc.tuple(
    fc.nat(whole.length),
    fc.nat(40),
    fc.constantFrom("", "\r\n", "--cut-here", '"', ";", "\0", "\r\n\r\n"),
  );
  const splice = (body, [at, length, text]) =>
    Buffer.concat([body.subarray(0, at), Buffer.from(text), body.subarray(at + length)]);
  const survives = async (edits) => {
    expect([200, 400, 422]).toContain((await postRaw(site, edits.reduce(splice, whole))).status);
  };
  await fc.assert(fc.asyncProperty(fc.array(edit, { minLength: 1, maxLength: 3 }), survives), {
    seed: 11,
    numRuns: 400,
  });
  expect(traces(site).filter((name) => name.startsWith("submit-temp"))).toEqual([]);
});

test("a body of exactly the limit is taken, and one byte more is not", async () => {
  const content = randomBytes(5000);
  const site = await startSite({ ...SUBMIT, "submit-max-size": rawSubmission(content).length });
  expect(await postRaw(site, rawSubmission(randomBytes(5001)))).toMatchObject({ status: 413 });
  expect(await postRaw(site, rawSubmission(content))).toMatchObject({ status: 200 });
});

test.for(["keep-alive", "close"])(
  "a client that goes on sending reads its 413 (connection: %s)",
  async (connection) => {
    const site = await startSite({ ...SUBMIT, "submit-max-size": 500_000 });
    const body = rawSubmission(randomBytes(20_000_000));
    const request = await openRequest(site.server, "/?submit", { "transfer-encoding": "chunked", connection });

    request.socket.pause();
    const chunked = Buffer.concat([Buffer.from(`${body.length.toString(16)}\r\n`), body, Buffer.from("\r\n0\r\n\r\n")]);
    expect(await new Promise((resolve) => request.socket.write(chunked, resolve))).toBeFalsy();
    request.socket.resume();

    await expect.poll(() => request.received).toMatch(/^HTTP\/1.1 413 .*submission size exceeds limit/s);
    expect(traces(site)).toEqual([]);
  },
);

test("a client that waits for 100 Continue gets that, or its refusal instead", async () => {
  const site = await startSite({ ...SUBMIT, "submit-max-size": 5000 });
  const body = rawSubmission(randomBytes(100));

  const refused = await openRequest(site.server, "/?submit", { "content-length": 5001, expect: "100-continue" });
  await expect.poll(() => refused.received).toMatch(/^HTTP\/1.1 413 /);
  await expect.poll(() => refused.socket.closed).toBe(true);

  const taken = await openRequest(site.server, "/?submit", { "content-length": body.length, expect: "100-continue" });
  await expect.poll(() => taken.received).toBe("HTTP/1.1 100 Continue\r\n\r\n");
  taken.socket.write(body);
  await expect.poll(() => taken.received).toContain("status: 200");
});

test("a client that hangs up leaves nothing", async () => {
  const site = await startSite(SUBMIT);
  const body = rawSubmission(randomBytes(3_000_000));
  const { socket } = await openRequest(site.server, "/?submit", { "content-length": body.length });
  socket.write(body.subarray(0, 2_000_000));
  await expect.poll(() => traces(site).join()).toContain("libraw-1.0.0.tar.gz");

  socket.destroy();

  await expect.poll(() => traces(site)).toEqual([]);
  expect(site.log).not.toContain(" error ");
});

test("a stalled client gets 408, while one that is slow but moving succeeds", async () => {
  const site = await startSite({ ...SUBMIT, "client-idle-timeout": 3 });
  const body = rawSubmission(randomBytes(400_000));
  const stalled = await openRequest(site.server, "/?submit", { "content-length": body.length });
  const slow = await openRequest(site.server, "/?submit", { "content-length": body.length });
  stalled.socket.write(body.subarray(0, 300_000));

  for (let offset = 0; offset < body.length; offset += 10_000) {
    slow.socket.write(body.subarray(offset, offset + 10_000));
    await sleep(100);
  }

  await expect.poll(() => slow.received).toContain("status: 200");
  await expect.poll(() => stalled.received).toMatch(/^HTTP\/1.1 408 .*request body stalled/s);
  await expect.poll(() => stalled.socket.closed).toBe(true);
  expect(traces(site).filter((name) => name.startsWith("submit-temp"))).toEqual([]);
});

test("too many parameters, and too much text, are refused in every encoding", async () => {
  const site = await startSite({ ...SUBMIT, "form-max-parameters": 5, "form-max-text-size": 1000 });
  const extra = (count, value = "x") => Array.from({ length: count }, (_, index) => [`f${index}`, value]);
  const post = (more) => site.post("?submit", [...Object.entries(submission().fields), ...more]);
  const postEncoded = (pairs) =>
    postRaw(site, new URLSearchParams(pairs).toString(), "application/x-www-form-urlencoded");

  expect(await post(extra(4))).toMatchObject({ status: 413, message: "more than 5 parameters" });
  expect(await postEncoded(extra(6))).toMatchObject({ status: 413, message: "more than 5 parameters" });
  expect(await post(extra(1, "x".repeat(5000)))).toMatchObject({
    status: 413,
    message: "parameter f0 exceeds 1000 bytes",
  });
  expect(await post(extra(2, "x".repeat(600)))).toMatchObject({ status: 413, message: "parameters exceed 1000 bytes" });
  expect(await postEncoded(extra(1, "x".repeat(5000)))).toMatchObject({
    status: 413,
    message: "parameters exceed 1000 bytes",
  });
  expect(traces(site)).toEqual([]);
  expect((await post(extra(3))).status).toBe(200);
});
