import { expect, test } from "vitest";
import { AllowList, allowListEntryProblem } from "../../../src/platform/net/allow-list.js";

// Nothing here opens a connection or looks up a name.
const allows = (entries, url, resolved = undefined) => new AllowList(entries).refusal(url, resolved) === undefined;

test.for([
  ["example.org", "https://EXAMPLE.org.:8443/a", true],
  ["example.org", "git+https://example.org/a.git#main", true],
  ["example.org", "git://Example.org/a", true],
  ["example.org", "ssh://example.org/a", false],
  ["ssh://example.org", "git+ssh://git@example.org/a", true],
  ["example.org", "https://example.org.evil.test/", false],
  ["example.org", "https://example.org@evil.test/", false],
  ["example.org", "https://example.org\\@evil.test/", false],
  ["example.org", "https://sub.example.org/", false],
  ["*.example.org", "https://a.b.example.org/", true],
  ["*.example.org", "https://badexample.org/", false],
  ["https://example.org", "http://example.org/", false],
  ["https://example.org", "https://example.org:8443/", false],
  ["example.org:8443", "https://example.org:8443/", true],
  ["example.org/team/", "https://example.org/team/a.git", true],
  ["example.org/team/a", "https://example.org/team/a.git/info/refs", true],
  ["example.org/team", "https://example.org/teams/a", false],
  ["example.org/team", "https://example.org/team/%2e%2e/other", false],
  ["example.org/team", "https://example.org/team/..%2fother", false],
  ["bücher.example", "https://xn--bcher-kva.example/", true],
  ["*", "file:///srv/git/a", false],
  ["file:///srv/git", "file:/srv/git/a", true],
  ["file:///srv/git", "file:///srv/git/../a", false],
  ["*", "ftp://example.org/", false],
  ["*", "example.org", false],
  ["127.0.0.1", "http://127.0.0.1:8080/", true],
  ["127.0.0.1:8080", "http://127.0.0.1:8081/", false],
  ["::1", "http://[::1]/", true],
  ["localhost", "http://localhost:8080/", true],
  ["10.0.0.0/8", "http://10.1.2.3/", true],
  ["10.0.0.0/8", "http://example.org/", false],
])("%s on %s: %s", ([entry, url, expected]) => {
  expect(allows([entry], url)).toBe(expected);
});

test.for([
  ...["127.0.0.1", "127.1", "0x7f.1", "2130706433", "0.0.0.0", "localhost", "a.localhost.", "10.0.0.1", "172.16.0.1"],
  ...["192.168.1.1", "100.64.0.1", "169.254.1.1", "224.0.0.1", "[::1]", "[::]", "[::ffff:127.0.0.1]", "[fd00::1]"],
  ...["[fe80::1]", "[64:ff9b::a00:1]", "[2002:a00:1::]", "[::127.0.0.1]"],
])("a wildcard does not cover %s", (host) => {
  expect(allows(["*"], `http://${host}/`)).toBe(false);
  expect(allows(["*"], `git://${host}/`)).toBe(false);
});

test.for([
  [["*"], "93.184.216.34", true],
  [["*"], "2606:2800:220:1::1", true],
  [["*"], "10.0.0.1", false],
  [["*"], "no address", false],
  [["*.example.org"], "127.0.0.1", false],
  [["*.example.org", "10.0.0.0/8"], "10.0.0.1", true],
  [["10.0.0.0/8"], "10.0.0.1", false],
  [["git.example.org"], "10.0.0.1", true],
  [["git.example.org"], "169.254.1.1", false],
])("%j on a name that resolves to %s: %s", ([entries, address, expected]) => {
  expect(allows(entries, "https://git.example.org/", address)).toBe(expected);
});

test("a refusal shows no password or query", () => {
  expect(new AllowList([]).refusal("https://me:secret@example.org/a?key=secret")).toBe(
    "https://example.org/a is not on the allow-list",
  );
});

test.for(["", "a b", "ex*.org", "ftp://a", "a:99999", "me@a", "a/b*", "a,b", "file://a/b"])(
  "%j is no entry",
  (entry) => {
    expect(allowListEntryProblem(entry)).toMatch(/^invalid allow-list entry/);
    expect(() => new AllowList([entry])).toThrow(/^invalid allow-list entry/);
  },
);
