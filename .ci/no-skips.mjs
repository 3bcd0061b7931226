// A Vitest reporter that fails the run if a test was skipped, unless for want of the build2 tools.
const ALLOWED = /^needs (b|bpkg|bdep)(, (b|bpkg|bdep))* on PATH$/;

export default class {
  onTestRunEnd(modules) {
    for (const test of modules.flatMap((module) => [...module.children.allTests("skipped")])) {
      const { note = "no reason given" } = test.result();
      if (ALLOWED.test(note)) continue;
      console.error(`skipped, which CI counts as a failure: ${test.fullName}: ${note}`);
      process.exitCode = 1;
    }
  }
}
