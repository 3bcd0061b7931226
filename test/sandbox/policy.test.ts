import { expect, test } from "vitest";
import { authorize } from "../../src/sandbox/requests/policy.js";

const definition = { allow: { install: ["lib*", "g++", "a.b"], users: ["www"], groups: ["web*"] } };

test.for([
  ["install g++ libz=1:2.3-4~a", { action: "install", names: ["g++", "libz=1:2.3-4~a"] }],
  ["add-user www web1", { action: "user", names: ["www", "web1"] }],
  ["add-group web", { action: "group", names: ["web"] }],
])("allows %s", ([line, request]) => {
  expect(authorize(line.split(" "), definition)).toEqual(request);
});

test.for([
  ["install libz sudo", /package sudo is not on the allow-list/],
  ["install axb", /not on the allow-list/],
  ["download gg", /not on the allow-list/],
  ["install --allow-untrusted", /invalid package name/],
  ["install lib/../../work/a.deb", /invalid package name/],
  ["install libc6-", /invalid package name/],
  ["install lib*", /invalid package name/],
  ["install libz;id", /invalid package name/],
  ["add-user root", /user root is not on the allow-list/],
  ["add-user www wheel", /group wheel is not on the allow-list/],
  ["add-user www web -o", /usage/],
  ["add-group web -g", /usage/],
  ["install", /usage/],
  ["sh -c", /usage/],
])("refuses %s", ([line, error]) => {
  expect(() => authorize(line.split(" "), definition)).toThrow(error);
});

test("allows nothing by default", () => {
  expect(() => authorize(["install", "make"], {})).toThrow(/not on the allow-list/);
});
