import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { dependenciesFirst } from "../../src/builds/planning/order.js";
import { LargeAnswerCache } from "../../src/builds/queries/large-answer-cache.js";
import { cutoffsAt } from "../../src/builds/timeouts.js";
import { loadConfig } from "../../src/config/config.js";
import { createSite } from "../support/site.js";

const order = (specs) => dependenciesFirst(specs, (spec) => spec);

test("every package comes once, and after what it depends on unless that closes a cycle", () => {
  const graphs = fc.array(fc.tuple(fc.nat(9), fc.array(fc.nat(11), { maxLength: 3 })));
  const property = fc.property(graphs, fc.boolean(), (graph, hasCycles) => {
    const specs = graph.map(([node, edges]) => ({
      name: `P${node}`,
      depends: edges.filter((edge) => hasCycles || edge < node).map((edge) => `p${edge}`),
    }));

    const ordered = order(specs);

    expect([ordered.length, new Set(ordered).size]).toEqual([specs.length, specs.length]);
    const isTooEarly = (spec, index) =>
      ordered.slice(index).some(({ name }) => spec.depends.includes(name.toLowerCase()));
    if (!hasCycles) expect(ordered.filter(isTooEarly)).toEqual([]);
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test("a long chain of dependencies is ordered", () => {
  const chain = Array.from({ length: 50_000 }, (_, index) => ({ name: `p${index}`, depends: [`p${index + 1}`] }));

  expect(order(chain)[0].name).toBe("p49999");
});

test("only an answer over many builds is reused, and only for a while", async () => {
  const clock = vi.spyOn(performance, "now").mockReturnValue(0);
  onTestFinished(() => clock.mockRestore());
  const answers = new LargeAnswerCache();
  let computed = 0;
  const ask = async (total) => (await answers.get({ total }, async () => ({ total, serial: ++computed }))).serial;

  expect([await ask(19_999), await ask(19_999), await ask(100_000), await ask(100_000)]).toEqual([1, 2, 3, 3]);
  clock.mockReturnValue(5000);
  expect(await ask(100_000)).toBe(4);
});

const NIGHT = { "build-alt-hard-rebuild-start": "23:00", "build-alt-hard-rebuild-stop": "01:00" };

test.for([
  [{}, 12, 168],
  [{ ...NIGHT, "build-hard-rebuild-timeout": 0 }, 23, undefined],
  [NIGHT, 22, 168],
  [NIGHT, 23, 146],
  [NIGHT, 0, 146],
  [NIGHT, 1, 168],
  [{ ...NIGHT, "build-hard-rebuild-timeout": 3600 }, 0, 2],
  [{ ...NIGHT, "build-alt-hard-rebuild-timeout": 18000 }, 0, 5],
])("with %j at %i o'clock, a hard rebuild is due after %s hours", ([options, hour, hours]) => {
  const now = new Date(2030, 0, 15, hour).getTime();

  const { hard } = cutoffsAt(loadConfig(createSite(options).config), now);

  expect(hard && (now - hard) / 3_600_000).toBe(hours);
});
