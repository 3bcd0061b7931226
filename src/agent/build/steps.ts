import path from "node:path";
import type { Status } from "../../build2/protocol/status.js";
import type { EnvironmentLease } from "../../sandbox/environments/lease.js";
import { holdSandbox } from "../../sandbox/hold.js";
import { visiblePath } from "../../sandbox/launch.js";
import type { Sandbox, SandboxResult } from "../../sandbox/options.js";
import { dependencyOrder } from "../packages/order.js";
import { type FetchedPackage, specificationOf } from "../packages/source.js";
import { covers, type StepArguments } from "../recipe/arguments.js";
import type { Step } from "../recipe/recipe.js";
import type { CommandRecord } from "../signing/provenance.js";
import { choiceOf, fetchChosen, offerOtherVersions } from "./choice.js";
import type { Operations } from "./operations.js";
import { BuildFailure, type BuildRequest } from "./request.js";
import { SOURCES_PATH } from "./workspace.js";

// These commands run inside the sandbox, so that a symbolic link left by a build cannot lead them to host files.
const ENTER = 'mkdir -p "$BREP_BUILD" "$BREP_OUTPUT" "$BREP_SHARED"\ncd "$BREP_BUILD"';
const CLEAR = 'rm -rf "$BREP_BUILD" "$BREP_OUTPUT" "$BREP_BINDIST" "$BREP_CHOICE"';

/** Where a package installs itself, within the work directory. */
export const outputOf = ({ name }: FetchedPackage): string => `output/${name}`;
/** Where a package leaves its distribution packages, within the work directory. */
export const bindistOf = ({ name }: FetchedPackage): string => `bindist/${name}`;

function statusOf({ stopped, exitCode }: SandboxResult): Status {
  if (stopped) return "abort";
  return exitCode > 128 && exitCode <= 128 + 64 ? "abnormal" : "error";
}

/** Lists all dependencies of `source`, each after its own dependencies. */
function dependenciesOf(source: FetchedPackage): FetchedPackage[] {
  return dependencyOrder([source], ({ dependencies }) => dependencies, specificationOf).slice(0, -1);
}

/** Runs a recipe's steps, one sandbox each, in one work directory. A failure is thrown as `BuildFailure`. */
export class StepRunner {
  readonly commands: CommandRecord[] = [];
  /** Whether the build has stopped at its breakpoint. */
  hitBreakpoint = false;
  private secondsLeft: number;

  constructor(
    private readonly request: BuildRequest,
    private readonly lease: EnvironmentLease,
    private readonly operations: Operations,
    private readonly root: FetchedPackage,
    private readonly stepArguments: StepArguments,
  ) {
    this.secondsLeft = request.builder.limits["build-seconds"];
  }

  async run(): Promise<void> {
    const { request, root } = this;
    const { recipe } = request.machine;
    this.noteUnused();
    if (recipe.dependencies === "source") return this.runPackage(root, recipe.step);

    await this.installDependencies(root, recipe.step[0]?.operation);
    await this.runPackage(root, recipe.step);
    for (const test of root.tests) {
      if (!test.dependencies.includes(root)) test.dependencies.push(root);
      await this.installDependencies(test, "test");
      await this.runPackage(test, recipe.step, "test");
    }
  }

  /** Names the parts of the request, other than its words, that will have no effect. */
  private noteUnused(): void {
    const { machine, environmentName, breakpoint = "none" } = this.request;
    const { name, prelude, step: steps } = machine.recipe;
    const scripts = [prelude, ...steps.map(({ run }) => run)];
    if (environmentName && !scripts.some((script) => script.includes("BREP_ENVIRONMENT"))) {
      const reason = `the ${name} recipe does not read BREP_ENVIRONMENT`;
      this.operations.note(`note: the environment name ${environmentName} is left out: ${reason}`);
    }
    const stops = steps.filter(({ id }) => covers(breakpoint, id));
    if (stops.length > 0 && !stops.some((step) => this.stepArguments.isEnabled(step, this.root))) {
      this.operations.note(`note: the breakpoint ${breakpoint} is left out: that step does not run in this build`);
    }
  }

  private async installDependencies(source: FetchedPackage, operation: string | undefined): Promise<void> {
    const { workspace, machine } = this.request;
    const steps = machine.recipe.step.filter((step) => step.operation !== "test");
    for (const dependency of dependenciesOf(source)) {
      if (workspace.installed.get(dependency.name) === dependency.version) continue;
      await this.runPackage(dependency, steps, operation);
    }
  }

  /** Runs the steps for one package. For a dependency or a test package, all steps are logged under `operation`. */
  private async runPackage(source: FetchedPackage, steps: readonly Step[], operation?: string): Promise<void> {
    const { workspace } = this.request;
    workspace.installed.delete(source.name);
    for (const [index, step] of steps.filter((step) => this.stepArguments.isEnabled(step, source)).entries()) {
      if (step.when === "conflict") await offerOtherVersions(this.request, source, this.operations);
      await this.runStep(source, { ...step, operation: operation ?? step.operation }, index === 0);
      if (step.when === "conflict") await fetchChosen(this.request, source, this.operations);
    }
    workspace.installed.set(source.name, source.version);
  }

  private async runStep(source: FetchedPackage, step: Step, isFirst: boolean): Promise<void> {
    const { machine, breakpoint = "none", signal } = this.request;
    const specification = specificationOf(source);
    const sandbox = this.sandboxFor(source, step);
    const log = this.operations.enter(step.operation);
    if (source === this.root && covers(breakpoint, step.id)) await this.hold(sandbox, `before ${step.id}`);

    this.operations.startStep(`${step.id} ${specification}`);
    log.countsWarnings = source === this.root || this.root.tests.includes(source);
    const warningsBefore = log.warningCount;
    const args = this.stepArguments.of(step, source);
    const script = [...(isFirst ? [CLEAR] : []), ENTER, machine.recipe.prelude, "set -x", step.run].join("\n");
    const started = new Date();
    const result = await this.lease.run(["/bin/sh", "-ec", script, step.id, ...args], {
      ...sandbox,
      limits: { ...sandbox.limits, timeoutSeconds: Math.max(1, Math.ceil(this.secondsLeft)) },
      mergeOutput: true,
      onOutput: (chunk) => log.write(chunk),
      signal,
    });
    const finished = new Date();
    log.endLine();
    signal.throwIfAborted();
    this.secondsLeft -= (finished.getTime() - started.getTime()) / 1000;
    const times = { startedOn: started.toISOString(), finishedOn: finished.toISOString() };
    this.commands.push({ package: specification, step: step.id, script: step.run, arguments: args, ...times });

    const hasWarned = log.warningCount > warningsBefore;
    const stopsHere = breakpoint === "warning" ? result.failure || hasWarned : breakpoint === "error" && result.failure;
    if (stopsHere) await this.hold(sandbox, `after ${step.id}, which ${result.failure ?? "gave a warning"}`);
    if (result.failure) throw new BuildFailure(statusOf(result), `${step.id} ${this.reasonFor(result)}`);
  }

  private reasonFor({ stopped, failure }: SandboxResult): string | undefined {
    const limit = this.request.builder.limits["build-seconds"];
    return stopped === "timeout" ? `was stopped: the build did not finish in ${limit} seconds` : failure;
  }

  private async hold(sandbox: Sandbox, place: string): Promise<void> {
    if (this.hitBreakpoint) return;
    this.hitBreakpoint = true;
    const { builder, workspace, signal, onBreakpoint } = this.request;
    this.operations.note(`stopped at the breakpoint ${place}`);
    const end = await holdSandbox(this.lease.sandbox(sandbox), workspace.breakpoint, {
      signal,
      timeoutSeconds: builder.breakpointSeconds,
      onOpen: ({ enter, release }) =>
        onBreakpoint?.([`stopped ${place}`, `enter with: ${enter}`, `go on with: ${release}`]),
    });
    signal.throwIfAborted();
    if (end === "timeout") {
      throw new BuildFailure("abort", `no one let the build go on within ${builder.breakpointSeconds} seconds`);
    }
  }

  private sandboxFor(source: FetchedPackage, step: Step): Sandbox {
    const { builder, machine, workspace, target, environmentName = "", isSelfHosted = true } = this.request;
    // The sources change during a build only if a step is to choose among versions.
    const sources = { source: workspace.sources, target: SOURCES_PATH, isFixed: this.root.otherVersions.length === 0 };
    const mounts = [...(builder.sandbox.mounts ?? []), sources];
    const sandbox = { ...builder.sandbox, work: workspace.work, mounts };
    const seen = (...parts: string[]): string => visiblePath(sandbox, path.join(...parts));
    const installed = machine.recipe.dependencies === "installed" ? dependenciesOf(source) : [];
    const enabled = machine.recipe.step.filter((each) => this.stepArguments.isEnabled(each, source));
    const { overrides } = this.stepArguments;
    const env = {
      ...builder.sandbox.env,
      ...(overrides.length > 0 && { BUILD2_VAR_OVR: overrides.join("\n") }),
      BREP_NAME: source.name,
      BREP_VERSION: source.version,
      BREP_KIND: source.kind,
      BREP_TARGET: target,
      BREP_SELF_HOSTED: String(isSelfHosted),
      BREP_ENVIRONMENT: environmentName,
      BREP_JOBS: String(builder.jobs),
      BREP_REPOSITORY: seen(SOURCES_PATH),
      BREP_TREE: seen(SOURCES_PATH, source.tree),
      BREP_SUBDIRECTORY: source.subdirectory,
      BREP_SOURCE: seen(SOURCES_PATH, source.tree, source.subdirectory),
      BREP_BUILD: seen("build", source.name),
      BREP_OUTPUT: seen(outputOf(source)),
      BREP_BINDIST: seen(bindistOf(source)),
      BREP_CHOICE: seen(choiceOf(source)),
      BREP_SHARED: seen("shared"),
      BREP_STEPS: enabled.map(({ id }) => id).join(" "),
      BREP_DEPENDENCIES: installed.map((dependency) => seen(outputOf(dependency))).join(" "),
      BREP_CONDITIONAL_TESTS: source.testValues.flatMap(({ name, enable }) => (enable ? name : [])).join(" "),
      BREP_TESTS: this.stepArguments.testsFor(step, source).map(specificationOf).join(" "),
    };
    return { ...sandbox, env };
  }
}
