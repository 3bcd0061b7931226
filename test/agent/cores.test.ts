import { expect, test } from "vitest";
import { Cores } from "../../src/agent/build/cores.js";
import { loadAgentConfig } from "../../src/agent/config.js";
import { scratchDirectory } from "../support/scratch.js";

test.for([
  { settings: "", gibibytes: 256, first: [64, 32, 22, 10, 4], second: [13, 13, 13, 13, 13], alone: 64 },
  { settings: "", gibibytes: 40, first: [40, 4, 4, 4, 4], second: [13, 13, 6, 4, 4], alone: 40 },
  { settings: "limits.memory-mib = 8192", gibibytes: 256, first: [8, 8, 8, 8, 8], second: [8, 8, 8, 8, 8], alone: 8 },
  { settings: "limits.memory-mib = 512", gibibytes: 256, first: [4, 4, 4, 4, 4], second: [4, 4, 4, 4, 4], alone: 4 },
  { settings: "jobs = 3", gibibytes: 256, first: [3, 3, 3, 3, 3], second: [3, 3, 3, 3, 3], alone: 3 },
])("five builds share 64 cores and $gibibytes GiB, with <$settings>", async ({ settings, gibibytes, ...expected }) => {
  const config = await loadAgentConfig({ config: `${scratchDirectory({ "agent.toml": settings })}/agent.toml` });
  const cores = new Cores(config, { cores: 64, memoryBytes: gibibytes * 2 ** 30 });

  const shares = [];
  const first = [1, 2, 3, 4, 5].map(() => shares[shares.push(cores.join()) - 1].nextStep());
  const second = shares.map((share) => share.nextStep());
  for (const share of shares.slice(1)) share[Symbol.dispose]();

  expect({ first, second, alone: shares[0].nextStep() }).toEqual(expected);
});
