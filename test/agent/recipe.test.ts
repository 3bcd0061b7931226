import fc from "fast-check";
import { expect, test } from "vitest";
import { BuildLog } from "../../src/agent/build/build-log.js";
import { dependencyOrder } from "../../src/agent/packages/order.js";
import { loadRecipe } from "../../src/agent/recipe/recipe.js";
import { textProblem } from "../../src/manifest/text.js";
import { scratchDirectory } from "../support/scratch.js";

const step = (id, operation) => `[[step]]\nid = "${id}"\noperation = "${operation}"\nrun = '''\ntrue\n'''\n`;
const load = (text) => loadRecipe(`${scratchDirectory({ "own.toml": text })}/own.toml`);

test.for([
  ["", "own.toml: step: is required"],
  [`prelud = ""\n${step("a.b", "test")}`, "prelud: unknown key; did you mean 'prelude'?"],
  [`warnings = ["("]\n${step("a.b", "test")}`, "warnings[0]: not a regular expression"],
  [step("a.b", "test") + step("a.b", "test"), "step[1].id: a.b is used twice"],
  [step("a.b", "test") + step("a.c", "x") + step("a.d", "test"), "step[2].operation: the steps of test must follow"],
  [step("a.b", "upload"), "the agent's own operation"],
  [`${step("a.b", "test")}when = "linux"`, "step[0].when"],
  [`${step("a.b", "test")}enabled-by = "a=1"`, "step[0].enabled-by: expected a variable's name"],
  ["\n[[step]\n", "own.toml:2:"],
  [Buffer.from("# caf\xe9", "latin1"), "must be saved as UTF-8"],
  [Buffer.from("\ufeffformat = 1", "utf16le"), "must be saved as UTF-8"],
])("a bad recipe is refused with the place (%#)", async ([text, message]) => {
  await expect(load(text)).rejects.toThrow(message);
});

test("a recipe saved on Windows runs the same scripts", async () => {
  const text = `\ufeff${step("a.b", "test").replaceAll("\n", "\r\n")}`;
  expect((await load(text)).step[0].run).toBe("true\n");
});

test("an unknown recipe name lists the shipped ones", async () => {
  await expect(loadRecipe("cmake")).rejects.toThrow(/unknown recipe cmake; expected .*make/);
});

function logOf(chunks, limit = 1000, warnings = []) {
  const log = new BuildLog(limit, warnings);
  for (const chunk of chunks) log.write(Buffer.from(chunk));
  return { text: log.text(), hasWarning: log.warningCount > 0 };
}

test.for([
  [["a.cxx:1:2: warn", "ing: unused\n"], true],
  [["a.cxx:1:2: \u001b[01;35m\u001b[Kwarning: \u001b[m\u001b[Kunused"], true],
  [["warning: at the start\r\n"], true],
  [["CMake Warning at x\n"], true],
  [["g++ -Wno-warning warning.cxx\n0 warnings\n"], false],
])("warnings are recognized in %j: %s", ([chunks, expected]) => {
  expect(logOf(chunks, 1000, [/^CMake Warning/]).hasWarning).toBe(expected);
});

test("a long log keeps its start and end, and still counts a warning between them", () => {
  const lines = Array.from({ length: 1000 }, (_, index) => (index === 500 ? "warning: x\n" : `line ${index}\n`));

  expect(logOf(lines, 36)).toEqual({
    text: "line 0\nline 1\n[8860 bytes of output left out]\nline 998\nline 999\n",
    hasWarning: true,
  });
});

test("any output becomes a bounded manifest value", () => {
  const property = fc.property(fc.array(fc.uint8Array({ maxLength: 200 })), (chunks) => {
    const { text } = logOf(chunks, 300);
    expect(textProblem(text)).toBeUndefined();
    expect(Buffer.byteLength(text)).toBeLessThan(350);
  });
  fc.assert(property, { seed: 6 });
});

test("packages come after all that they depend on", () => {
  const graphs = fc.array(fc.array(fc.nat(), { maxLength: 4 }), { minLength: 1, maxLength: 20 });
  const property = fc.property(graphs, (edges) => {
    const dependenciesOf = (node) => (node === 0 ? [] : edges[node].map((other) => other % node));
    const order = dependencyOrder([...edges.keys()].reverse(), dependenciesOf, String);
    expect(order).toHaveLength(edges.length);
    expect(order.every((node, at) => dependenciesOf(node).every((other) => order.indexOf(other) < at))).toBe(true);
  });
  fc.assert(property, { seed: 6 });
});

test("a cycle is shown without the packages that only lead to it", () => {
  const graph = { app: ["a"], a: ["b"], b: ["c"], c: ["a"] };

  expect(() => dependencyOrder(["app"], (name) => graph[name], String)).toThrow(/^dependency cycle: a -> b -> c -> a$/);
});
