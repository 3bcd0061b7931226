import path from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { readConfig } from "../../src/config/config.js";
import { describeProblem } from "../../src/config/problem.js";
import { OPTIONS } from "../../src/config/table.js";
import { scratchDirectory, writeFiles } from "../support/scratch.js";

function read(text, more = {}) {
  const directory = scratchDirectory({ "brep.conf": text, ...more });
  const { config, problems } = readConfig(path.join(directory, "brep.conf"));
  return {
    directory,
    config,
    problems: problems.map((problem) => describeProblem(problem).replaceAll(`${directory}/`, "")),
  };
}

const SAMPLE = `# As an operator of upstream might have it.
root /pkg
menu Packages=
menu 'Who we are=?about'
search-title "  Our # packages "
submit-data data
submit-max-size 1
submit-max-size
2048
upload-data docs=/srv/docs
upload-handler-argument docs=--root=/x
upload-handler-argument 'docs=""'
`;

test.for([
  ["as written", SAMPLE],
  ["with CRLF and a byte order mark", `\ufeff${SAMPLE.replaceAll("\n", "\r\n")}`],
  ["with CR alone", SAMPLE.replaceAll("\n", "\r")],
  ["with tabs and indentation", SAMPLE.replace(/^(\S+) (.*)$/gm, "\t$1\t \t$2 \t")],
  ["with no final newline", SAMPLE.trimEnd()],
  ["in UTF-16", Buffer.from(`\ufeff${SAMPLE}`, "utf16le")],
])("reads a file %s", ([, text]) => {
  const { directory, config, problems } = read(text);
  expect(problems).toEqual([]);
  expect(config).toMatchObject({
    root: "/pkg/",
    "search-title": "  Our # packages ",
    "submit-data": path.join(directory, "data"),
    "submit-max-size": 2048,
    "ci-data": undefined,
    "upload-data": new Map([["docs", "/srv/docs"]]),
    "upload-handler-argument": new Map([["docs", ["--root=/x", '""']]]),
  });
  expect(config.menu).toHaveLength(2);
});

test("an included file has its own relative paths and lines", () => {
  const { directory, config, problems } = read("conf parts/ci.conf\n", {
    "parts/ci.conf": "ci-data here\nconf ../brep.conf\nconf gone",
  });
  expect(config["ci-data"]).toBe(path.join(directory, "parts/here"));
  expect(problems).toEqual([
    "parts/ci.conf:2: error: brep.conf includes itself",
    expect.stringMatching(/^parts\/ci.conf:3: error: unable to read the configuration: ENOENT.*parts\/gone/),
  ]);
});

test("reports every problem, each with its line", () => {
  const lines = [
    ["sumbit-data x", "error: unknown option 'sumbit-data'; did you mean 'submit-data'?"],
    ["brep-email a@b", "error: 'brep-email' is Apache's spelling; write 'email'"],
    [
      "brep-conf a.conf",
      "error: 'brep-conf' is Apache's; remove it, or write 'conf' if it names another file than this",
    ],
    ['<Location "/pkg">', "error: '<Location' is Apache's; copy only its brep-* lines, without that prefix"],
    ["root=/pkg", "error: unknown option 'root=/pkg'; a space, not '=', separates name and value"],
    ["zzzzzzzzzzzz 1", "error: unknown option 'zzzzzzzzzzzz'"],
    ["submit-max-size 10M", "error: submit-max-size: '10M' is not a whole number without a unit"],
    ['logo a="b"', "error: logo: a quote at one end only; quote the whole value"],
    ["ci-data", 'error: ci-data needs a value; "" is the empty one'],
    ["host example.net", "error: host: expected a URL that starts with http:// or https://"],
    ["listen 8080", "error: listen: '8080' is not HOST:PORT, such as 127.0.0.1:8080 or [::]:8080"],
    ["upload-data docs", "error: upload-data: the path is empty"],
    [
      "trusted-proxy 10.0.0.0/33",
      "error: trusted-proxy: '10.0.0.0/33' is not an IP address, a network such as 10.0.0.0/8, or loopback",
    ],
    ["submit-temp = tmp", "warning: submit-temp is '= tmp': no '=' follows a name"],
    ["ci-temp tmp # staging", "warning: ci-temp is 'tmp # staging': comments take a whole line"],
    ["openssl-option -a", "warning: openssl-option is ignored: signatures are checked without the openssl program"],
  ];
  const { problems } = read(`${lines.map(([line]) => line).join("\n")}\nopenssl-option -b\n`);
  expect(problems).toEqual(lines.map(([, problem], index) => `brep.conf:${index + 1}: ${problem}`));
});

test("text in another encoding is an error in a value, but not in a comment", () => {
  expect(read(Buffer.from("# café\nsearch-title café\n", "latin1")).problems).toEqual([
    "brep.conf:2: error: the line is not valid UTF-8",
  ]);
});

test("no file makes the reader throw", () => {
  const directory = scratchDirectory();
  const fragment = fc.constantFrom(
    " ",
    "=",
    '"',
    "'",
    "/",
    "\0",
    "http://",
    "[",
    ":",
    "1",
    "\n",
    "__proto__",
    "builtin:",
    "%",
  );
  const line = fc.tuple(
    fc.constantFrom(...Object.keys(OPTIONS), "conf", "constructor"),
    fc.array(fragment, { maxLength: 5 }),
  );
  const reads = (lines) => {
    writeFiles(directory, { "a.conf": lines.map(([name, value]) => `${name} ${value.join("")}`).join("\n") });
    expect(readConfig(path.join(directory, "a.conf")).problems).toBeInstanceOf(Array);
  };
  fc.assert(fc.property(fc.array(line, { maxLength: 30 }), reads), { seed: 3, numRuns: 300 });
});
