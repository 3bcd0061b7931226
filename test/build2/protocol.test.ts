import { expect, test } from "vitest";
import { serializeResultRequest } from "../../src/build2/protocol/result.js";
import { parseTaskResponse, serializeTaskResponse } from "../../src/build2/protocol/task.js";
import { parseTaskRequest, serializeTaskRequest } from "../../src/build2/protocol/task-request.js";
import { splitWords, unquote } from "../../src/build2/protocol/words.js";
import { parseResultRequest } from "../support/results.js";

const REQUEST = `: 1
agent: one
toolchain-name: public
toolchain-version: 0.17.0
interactive-mode: both
interactive-login: 10.0.0.1:5901
fingerprint: ab12
auxiliary-ram: 4096
:
id: a
name: linux-gcc
summary: GCC
:
id: b
name: x86_64-linux-pg
summary: PostgreSQL
role: auxiliary
ram-minimum: 1024
`;

const RESPONSE = `: 1
session: s
challenge: c
result-url: http://h/?build-result
bindist-upload-url: http://h/?upload=bindist
agent-checksum: a
:
name: libtide
version: 1.0.0
repository-url: http://h/1
repository-type: pkg
trust: AB:CD
requires: c++17
examples: tide-demo == 1.0.0
tests: * tide-tests
dependency-checksum: d
machine: linux-gcc
auxiliary-machine: x86_64-linux-mysql
auxiliary-machine-pg: x86_64-linux-pg
target: x86_64-linux-gnu
environment: lean
target-config: config.cc.coptions="-O3 -g" -bpkg.test:
package-config: config.libtide.fast=true
host: false
warning-regex: "^warning: " W\\d+
interactive: error
worker-checksum: w
`;

const RESULT = `: 1
session: s
challenge:\\
${"A".repeat(76)}
AAAA
\\
agent-checksum: a
:
name: libtide
version: 1.0.0
status: error
configure-status: success
test-installed-status: error
configure-log:
test-installed-log:\\
one
two
\\
dependency-checksum: d
worker-checksum: w
`;

test("each message is written back as it was read", async () => {
  expect(serializeTaskRequest(parseTaskRequest(REQUEST))).toBe(REQUEST);
  expect(serializeTaskResponse(parseTaskResponse(RESPONSE))).toBe(RESPONSE);
  expect(serializeResultRequest(await parseResultRequest(RESULT))).toBe(RESULT);
  expect(serializeTaskResponse(parseTaskResponse(": 1\nsession:\n"))).toBe(": 1\nsession:\n");
});

test("a result is read in any order, with unknown values, CRLF, a BOM and stray bytes", async () => {
  const text =
    ": 1\r\nsession: s\r\n:\r\ntest-log: \x1b[1m\xff\r\nnew: x\r\ntest-status: abort\r\nstatus: abort\r\nversion: 1\r\nname: a";

  expect((await parseResultRequest(Buffer.from(`\xef\xbb\xbf${text}`, "latin1"))).result).toMatchObject({
    status: "abort",
    operations: [{ name: "test", status: "abort", log: "\ufffd[1m\ufffd" }],
  });
});

test.for([
  [parseTaskRequest, "", "task request manifest expected"],
  [parseTaskRequest, REQUEST.replace("agent: one\n", ""), "no task request agent specified"],
  [parseTaskRequest, REQUEST.split("\n:\n")[0], "no task request machines specified"],
  [parseTaskRequest, REQUEST.replace("both", "maybe"), "invalid interactive-mode 'maybe'"],
  [parseTaskRequest, REQUEST.replace("1024", "1G"), "invalid ram-minimum: a number is expected"],
  [parseTaskResponse, ": 1\nsession: s\n", "task manifest expected"],
  [parseResultRequest, ": 1\nsession: s\n", "result manifest expected"],
  [parseResultRequest, RESULT.replace("\nstatus: error", "\nstatus: bad"), "invalid result status 'bad'"],
  [parseResultRequest, `${RESULT}a/b-status: error\n`, "invalid operation 'a/b'"],
  [parseResultRequest, `${RESULT}configure-status: error\n`, "result configure-status redefinition"],
  [parseResultRequest, `${RESULT}update-log: x\n`, "no result update-status specified for update-log"],
  [parseResultRequest, `${RESULT}:\n`, "single result manifest expected"],
  [parseResultRequest, RESULT + "note: x\n".repeat(60_000), "the values other than logs exceed 262144 characters"],
])("a malformed message is refused (%#)", async ([parse, text, message]) => {
  await expect(async () => parse(text)).rejects.toThrow(message);
});

test("quotes group words and stay until they are removed", () => {
  const words = splitWords(` a="b c"'d'\t"it's"  "" `);

  expect(words).toEqual([`a="b c"'d'`, `"it's"`, '""']);
  expect(words.map(unquote)).toEqual(["a=b cd", "it's", ""]);
  expect(() => splitWords("a 'b")).toThrow("unterminated");
});
